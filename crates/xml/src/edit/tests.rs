//! Edits against a model that is a plain tree, and on excerpts against the whole document.

use minview_testkit::{Rng, for_seeds, pick, rich_document};

use crate::excerpt::tests::{all_nodes, sample};
use crate::{
    Bookmarks, Content, Decoder, Document, Edit, Encoder, Footprint, Kind, Name, NodeId, PathSet,
    Placement,
};

fn content(xml: &str) -> Content {
    Content::parse(xml, &[("n", "urn:n")]).unwrap()
}

fn random_edit(rng: &mut Rng) -> Edit {
    let xml = pick(
        rng,
        &[
            "<a k='1'>2</a>",
            "x",
            "x<b/>y<n:c/>z",
            "<!--c--><c><a/></c>",
            "<b/>y",
            "",
        ],
    );
    let (name, uri) = pick(
        rng,
        &[("k", ""), ("z", ""), ("p:k", "urn:p"), ("n:a", "urn:n")],
    );
    let value = pick(rng, &["", "1", "<&>"]).to_owned();
    let placements = [
        Placement::First,
        Placement::Last,
        Placement::Before,
        Placement::After,
    ];
    match rng.u8(..8) {
        0..3 => Edit::Insert(pick(rng, &placements), content(xml)),
        3 => Edit::Delete,
        4 => Edit::Replace(content(xml)),
        5 => Edit::Rename(Name::new(name, uri)),
        6 => Edit::Set(value),
        _ => Edit::SetAttribute(Name::new(name, uri), value),
    }
}

fn random_targets(document: &Document, edit: &Edit, rng: &mut Rng) -> Vec<NodeId> {
    let mut targets = sample(document, rng);
    targets.retain(|&node| document.aim(&[node], edit).is_ok());
    targets.dedup_by_key(|node| {
        if document.kind(*node) == Kind::Attribute {
            document.parent(*node).map(Err)
        } else {
            Some(Ok(*node))
        }
    });
    targets
}

/// The data model of `node` as text, as it is once `edit` is made to `targets`.
fn model(document: &Document, node: NodeId, targets: &[NodeId], edit: &Edit) -> String {
    let own = targets.contains(&node).then_some(edit);
    let spell = |name: &Name| format!("{{{}}}{}", name.uri(), name.qualified());
    let name = spell(if let Some(Edit::Rename(name)) = own {
        name
    } else {
        document.name(node)
    });
    let value = if let Some(Edit::Set(value)) = own {
        value.into()
    } else {
        document.string_value(node)
    };
    let new = |wanted: Option<Placement>| match (own, wanted) {
        (Some(Edit::Insert(at, _)), _) if Some(*at) != wanted => String::new(),
        (Some(Edit::Insert(_, new)), _) | (Some(Edit::Replace(new)), None) => new
            .tops()
            .map(|top| model(new.document(), top, &[], edit))
            .collect(),
        _ => String::new(),
    };
    let body = match (own, document.kind(node)) {
        (Some(Edit::Delete | Edit::Replace(_)), _) => new(None),
        (_, Kind::Root | Kind::Element) => {
            let mut attributes: Vec<String> = document
                .attributes(node)
                .map(|a| model(document, a, targets, edit))
                .collect();
            if let Some(Edit::SetAttribute(set, value)) = own {
                let is_same = |a| {
                    (document.name(a).local(), document.name(a).uri()) == (set.local(), set.uri())
                };
                let at = document
                    .attributes(node)
                    .position(is_same)
                    .unwrap_or(attributes.len());
                attributes.splice(
                    at..attributes.len().min(at + 1),
                    [format!("(Attribute{}={value})", spell(set))],
                );
            }
            let children: String = match own {
                Some(Edit::Set(value)) => value.clone(),
                _ => document
                    .children(node)
                    .map(|child| model(document, child, targets, edit))
                    .collect(),
            };
            format!(
                "({name}{}{}{children}{})",
                attributes.concat(),
                new(Some(Placement::First)),
                new(Some(Placement::Last))
            )
        }
        (_, Kind::Text) => value.into(),
        (_, kind) => format!("({kind:?}{name}={value})"),
    };
    new(Some(Placement::Before)) + &body + &new(Some(Placement::After))
}

#[test]
fn edits_agree_with_the_model_and_read_back_the_same() {
    for_seeds(1500, |seed, mut rng| {
        let mut document = Document::parse(rich_document(&mut rng, 3)).unwrap();
        for _ in 0..3 {
            let edit = random_edit(&mut rng);
            let targets = random_targets(&document, &edit, &mut rng);
            let expected = model(&document, NodeId::ROOT, &targets, &edit);
            document = document.edited(&document.aim(&targets, &edit).unwrap(), &edit);
            let reread = Document::parse(document.to_file()).unwrap();
            assert_eq!(
                model(&document, NodeId::ROOT, &[], &edit),
                expected,
                "seed {seed}"
            );
            assert_eq!(
                model(&reread, NodeId::ROOT, &[], &edit),
                expected,
                "seed {seed}"
            );
            assert_eq!(
                reread.paths(&all_nodes(&reread)),
                document.paths(&all_nodes(&document)),
                "seed {seed}"
            );
        }
    });
}

#[test]
fn excerpts_and_bookmarks_follow_the_document() {
    for_seeds(3000, |seed, mut rng| {
        let mut document = Document::parse(rich_document(&mut rng, 3)).unwrap();
        let mut excerpt = document.excerpt(
            &document.paths(&sample(&document, &mut rng)),
            &PathSet::default(),
        );
        let mut bookmarks = Bookmarks::default();
        for _ in 0..3 {
            let edit = random_edit(&mut rng);
            let mut out = Encoder::default();
            document
                .aim(&random_targets(&document, &edit, &mut rng), &edit)
                .unwrap()
                .encode(&mut out);
            let footprint = Footprint::decode(&mut Decoder::new(&out.into_bytes())).unwrap();
            let mut leaves = all_nodes(&document);
            leaves.retain(|&node| {
                !matches!(
                    document.kind(node),
                    Kind::Root | Kind::Element | Kind::Namespace
                )
            });
            let marked: Vec<_> = leaves
                .iter()
                .map(|&n| (bookmarks.mark(&document.paths(&[n])), document.xml(n)))
                .collect();

            let changed = bookmarks.follow(&footprint, &edit);
            document = document.edited(&footprint, &edit);
            excerpt = excerpt.edited(&footprint, &edit);
            let held = excerpt.held();
            let texts = |of: &Document| {
                of.resolve(&held)
                    .map(|nodes| nodes.iter().map(|&n| of.xml(n)).collect::<Vec<_>>())
            };
            assert_eq!(texts(&excerpt), texts(&document), "seed {seed}");

            let mut accounted = changed.clone();
            for (marks, xml) in marked {
                let paths = bookmarks.paths(&marks).outside(&changed);
                assert!(
                    document
                        .resolve(&paths)
                        .unwrap()
                        .iter()
                        .all(|&node| document.xml(node) == xml),
                    "seed {seed}: {xml} after {edit:?} in {document:?}"
                );
                accounted = accounted.union(&paths);
            }
            let unknown =
                document.resolve_held(&document.paths(&all_nodes(&document)).outside(&accounted));
            assert!(
                unknown.iter().all(|&n| matches!(
                    document.kind(n),
                    Kind::Root | Kind::Element | Kind::Namespace
                )),
                "seed {seed}"
            );
        }
    });
}

#[test]
fn impossible_edits_name_the_node_and_the_cause() {
    let document = Document::parse("<r xmlns:n='urn:other'><a k='1' m='2'/><!--c--></r>").unwrap();
    let nodes: Vec<_> = all_nodes(&document)
        .into_iter()
        .filter(|&n| document.kind(n) != Kind::Namespace)
        .collect();
    let refusal =
        |at: usize, edit: Edit| document.aim(&[nodes[at]], &edit).unwrap_err().to_string();
    assert_eq!(
        refusal(1, Edit::Delete),
        "/r: a document must keep its root element"
    );
    assert!(
        refusal(1, Edit::Insert(Placement::After, content("<b/>"))).contains("one root element")
    );
    assert!(
        refusal(3, Edit::Rename(Name::new("m", "")))
            .starts_with("/r/a[1]/@k: its element would have two")
    );
    assert!(refusal(2, Edit::Rename(Name::new("n:b", "urn:n"))).contains("stands for `urn:other`"));
    assert!(refusal(5, Edit::Set("a--b".into())).contains("`--`"));
    assert!(refusal(2, Edit::Set("\0".into())).contains("U+0000"));
}
