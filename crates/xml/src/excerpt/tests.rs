//! Unit tests get chunks of a few records, so these small documents cross every kind of chunk
//! boundary.

use minview_testkit::{Rng, for_seeds, rich_document};

use crate::{Decoder, Document, Encoder, NodeId, PathSet, Unparsed};

pub(crate) fn all_nodes(document: &Document) -> Vec<NodeId> {
    let tree = [NodeId::ROOT]
        .into_iter()
        .chain(document.range(NodeId::ROOT, document.end(NodeId::ROOT)));
    tree.flat_map(|n| {
        [n].into_iter()
            .chain(document.namespace_nodes(n))
            .chain(document.attributes(n))
    })
    .collect()
}

pub(crate) fn sample(document: &Document, rng: &mut Rng) -> Vec<NodeId> {
    let one_in = rng.u8(4..40);
    all_nodes(document)
        .into_iter()
        .filter(|_| rng.u8(..one_in) == 0)
        .collect()
}

fn texts(document: &Document, nodes: &[NodeId]) -> Vec<String> {
    nodes.iter().map(|&node| document.xml(node)).collect()
}

#[track_caller]
fn assert_holds(excerpt: &Document, document: &Document, paths: &PathSet) {
    let found = excerpt.resolve(paths).unwrap();
    let expected = document.resolve(paths).unwrap();
    assert_eq!(texts(excerpt, &found), texts(document, &expected));
    assert!(found.iter().all(|&node| excerpt.is_whole(node)));
    assert_eq!(&excerpt.paths(&found), paths);
}

#[test]
fn paths_name_their_nodes_and_survive_coding() {
    for_seeds(500, |_, mut rng| {
        let document = Document::parse(rich_document(&mut rng, 3)).unwrap();
        let nodes = sample(&document, &mut rng);
        let paths = document.paths(&nodes);
        assert_eq!(document.resolve(&paths), Some(nodes));
        let mut out = Encoder::default();
        paths.encode(&mut out);
        assert_eq!(
            PathSet::decode(&mut Decoder::new(&out.into_bytes())),
            Ok(paths)
        );
    });
}

#[test]
fn set_operations_agree_with_the_tree() {
    for_seeds(500, |_, mut rng| {
        let document = Document::parse(rich_document(&mut rng, 3)).unwrap();
        let a = sample(&document, &mut rng);
        let b = sample(&document, &mut rng);
        let paths_a = document.paths(&a);
        let paths_b = document.paths(&b);
        let under = |tops: &[NodeId], node| tops.iter().any(|&top| document.contains(top, node));
        let those = |keep: &dyn Fn(NodeId) -> bool| {
            document.paths(
                &all_nodes(&document)
                    .into_iter()
                    .filter(|&node| keep(node))
                    .collect::<Vec<_>>(),
            )
        };
        assert_eq!(
            paths_a.union(&paths_b),
            those(&|n| a.contains(&n) || b.contains(&n))
        );
        assert_eq!(
            paths_a.within(&paths_b),
            those(&|n| a.contains(&n) && under(&b, n))
        );
        assert_eq!(
            paths_a.outside(&paths_b),
            those(&|n| a.contains(&n) && !under(&b, n))
        );
        assert_eq!(
            paths_a.topmost(),
            those(&|n| a.contains(&n) && !document.ancestors(n).any(|up| a.contains(&up)))
        );
        assert_eq!(
            paths_a.overlap(&paths_b),
            those(&|n| under(&a, n) && under(&b, n)).topmost()
        );
    });
}

#[test]
fn merged_excerpts_hold_every_part_once() {
    for_seeds(500, |_, mut rng| {
        let document = Document::parse(rich_document(&mut rng, 4)).unwrap();
        let mut merged = Document::empty_excerpt();
        let mut all = PathSet::default();
        let mut all_shells = PathSet::default();
        for _ in 0..4 {
            let [whole, shells] = [(); 2].map(|()| document.paths(&sample(&document, &mut rng)));
            merged = merged.merge(&document.excerpt(&whole, &shells));
            all = all.union(&whole);
            all_shells = all_shells.union(&shells);
            assert_holds(&merged, &document, &all);
            assert_eq!(
                merged.xml(NodeId::ROOT),
                document.excerpt(&all, &all_shells).xml(NodeId::ROOT)
            );
        }
    });
}

#[test]
fn a_coded_excerpt_leaves_out_what_is_held() {
    for_seeds(500, |_, mut rng| {
        let document = Document::parse(rich_document(&mut rng, 3)).unwrap();
        let [whole, shells, held] = [(); 3].map(|()| document.paths(&sample(&document, &mut rng)));
        let encode = |held: &PathSet| {
            let mut out = Encoder::default();
            document.encode_excerpt(&whole, &shells, held, &mut out);
            out.into_bytes()
        };
        let mut bytes = encode(&held);
        let ours = document.excerpt(&held, &PathSet::default());
        let decoded = ours
            .decode_excerpt(&whole, &shells, &held, &mut Decoder::new(&bytes))
            .unwrap();
        assert_holds(&decoded, &document, &whole);
        assert_eq!(
            decoded.xml(NodeId::ROOT),
            document.excerpt(&whole, &shells).xml(NodeId::ROOT)
        );
        assert!(!encode(&whole).contains(&b'<'));

        let at = rng.usize(..bytes.len());
        assert!(
            ours.decode_excerpt(&whole, &shells, &held, &mut Decoder::new(&bytes[..at]))
                .is_err()
        );
        bytes[at] = rng.u8(..0x80);
        if let Ok(damaged) = ours.decode_excerpt(&whole, &shells, &held, &mut Decoder::new(&bytes))
        {
            assert!(damaged.held().outside(&whole).is_empty());
        }
    });
}

/// Some sets of nodes of a random document, and the reply that has their copies.
fn coded_sets(rng: &mut Rng) -> (Document, Vec<PathSet>, Vec<u8>) {
    let document = Document::parse(rich_document(rng, 3)).unwrap();
    let set = |_| {
        let mut nodes = sample(&document, rng);
        nodes.retain(|node| node.namespace_index().is_none() && *node != NodeId::ROOT);
        document.paths(&nodes)
    };
    let sets: Vec<PathSet> = (0..3).map(set).collect();
    let mut out = Encoder::default();
    let none = PathSet::default();
    document.encode_excerpt(&PathSet::union_of(&sets), &none, &none, &mut out);
    (document, sets, out.into_bytes())
}

#[test]
fn slices_of_unparsed_copies_are_the_xml_of_their_nodes() {
    for_seeds(1000, |_, mut rng| {
        let (document, sets, reply) = coded_sets(&mut rng);
        let (unparsed, slices) =
            Unparsed::skim(&Vec::from_iter(&sets), &mut Decoder::new(&reply)).unwrap();
        let (excerpt, kept) = unparsed.parse().unwrap();
        assert_eq!(kept, sets);
        for (set, slices) in sets.iter().zip(slices) {
            let xml = |index| {
                let mut xml = String::new();
                slices.write_xml(index, |part| xml.push_str(part));
                xml
            };
            let found: Vec<String> = (0..slices.len()).map(xml).collect();
            assert_eq!(found, texts(&document, &document.resolve(set).unwrap()));
            assert_holds(&excerpt, &document, set);
        }
    });
}

#[test]
fn unparsed_copies_that_are_cut_or_have_lost_a_tag_are_refused() {
    let document = Document::parse("<r><a k='1'><b>x</b><c/></a><a><b/></a></r>").unwrap();
    let paths = document.paths(&Vec::from_iter(
        document.children(document.root_element().unwrap()),
    ));
    let mut out = Encoder::default();
    document.encode_excerpt(&paths, &PathSet::default(), &PathSet::default(), &mut out);
    let reply = String::from_utf8(out.into_bytes()).unwrap();
    let skims =
        |reply: &str| Unparsed::skim(&[&paths], &mut Decoder::new(reply.as_bytes())).is_some();
    assert!(skims(&reply));
    assert!((0..reply.len()).all(|length| !skims(&reply[..length])));
    for (right, wrong) in [
        ("</b>", "</d>"),
        ("</b>", "xxxx"),
        ("<c/>", "<cc>"),
        ("1\"", "11"),
        (">\0<a>", "><a>\0"),
    ] {
        assert!(
            reply.contains(right) && !skims(&reply.replacen(right, wrong, 1)),
            "{wrong}"
        );
    }
}

#[test]
fn no_damage_makes_a_skim_panic() {
    for_seeds(2000, |_, mut rng| {
        let (_, sets, mut reply) = coded_sets(&mut rng);
        let at = rng.usize(..reply.len());
        reply[at] = minview_testkit::pick(&mut rng, b"<>/\" =\0!?-x");
        if let Some((_, all)) = Unparsed::skim(&Vec::from_iter(&sets), &mut Decoder::new(&reply)) {
            for (set, slices) in sets.iter().zip(all) {
                assert_eq!(slices.len(), set.len());
                (0..slices.len()).for_each(|index| slices.write_xml(index, |_| {}));
            }
        }
    });
}
