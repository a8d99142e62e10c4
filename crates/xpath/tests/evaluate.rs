//! The rules of XPath 1.0, case by case and against an evaluator that takes no shortcut.

use minview_testkit::{
    Dialect, Queries, for_seeds, parse_query as parse, plain_document, rich_document,
};
use minview_xml::{Document, Kind, NodeId};
use minview_xpath::{
    Axis, Evaluation, Expr, Function, Start, Test, Value, evaluate, format_number,
};

const SAMPLE: &str = "<!DOCTYPE r [<!ATTLIST a id ID #IMPLIED>]>\
    <r xmlns:p='urn:p' xml:lang='en-GB'><a id='x' n='2'>1<b>2</b><!--c--></a><a id='y' n='10'><p:b>z</p:b><?t d?></a></r>";

fn shown(query: &str, document: &Document) -> String {
    match evaluate(&parse(query), document) {
        Value::Nodes(nodes) => nodes
            .iter()
            .map(|&node| document.xml(node))
            .collect::<Vec<_>>()
            .join(","),
        Value::Number(number) => format_number(number),
        Value::String(text) => text,
        Value::Boolean(value) => value.to_string(),
    }
}

#[test]
fn conversions_comparisons_and_functions_follow_the_standard() {
    let document = Document::parse(SAMPLE).unwrap();
    for (query, expected) in [
        ("number('1e3')", "NaN"),
        ("number('+1')", "NaN"),
        ("number('.')", "NaN"),
        ("number(' -.5\n')", "-0.5"),
        (
            "string(1000000 * 1000000 * 1000000 * 1000000)",
            "1000000000000000000000000",
        ),
        ("string(1 div 10000000)", "0.0000001"),
        ("string(0.1 + 0.2)", "0.30000000000000004"),
        (
            "concat(-0, 1 div 0, -1 div 0, 0 div 0)",
            "0Infinity-InfinityNaN",
        ),
        ("concat(5 mod -2, -5 mod 2)", "1-1"),
        (
            "concat(round(2.5), round(-2.5), round(0.49999999999999994), 1 div round(-0.2))",
            "3-20-Infinity",
        ),
        ("concat(floor(-1.5), ceiling(-1.5))", "-2-1"),
        (
            "boolean(0 div 0) or boolean('') or boolean(//none)",
            "false",
        ),
        ("'2' < '10'", "true"),
        ("'1.0' = 1 and '1.0' != '1'", "true"),
        (
            "//none = false() and not(//none != //a) and not(//none = //none)",
            "true",
        ),
        ("//a/@n != //a/@n and //a/@n > //a/@n and //a != 12", "true"),
        (
            "//a < true() or true() > '2' or //a/@id <= //a/@id",
            "false",
        ),
        ("true() = 'false' and 2 = true() and 2 > true()", "true"),
        ("substring('12345', 1.5, 2.6)", "234"),
        ("substring('12345', 0, 3)", "12"),
        (
            "concat(substring('12', 0 div 0, 3), substring('12', 1, 0 div 0), substring('12', -1 div 0, 1 div 0))",
            "",
        ),
        (
            "concat(substring('é𝄞3', -42, 1 div 0), substring('é𝄞3', 2), string-length('é𝄞'))",
            "é𝄞3𝄞32",
        ),
        (
            "concat(substring-before('a/b/c', '/'), substring-after('a/b/c', '/'), substring-after('x', ''))",
            "ab/cx",
        ),
        ("translate('--aéa--', 'aéa-', 'AE')", "AEA"),
        ("normalize-space(' a \n\t b\u{A0} ')", "a b\u{A0}"),
        ("starts-with(/r, '12') and contains(/r, '2z')", "true"),
        ("sum(//@n)", "12"),
        (
            "concat(name(//p:b), local-name(//p:*), namespace-uri(//p:b), name(//processing-instruction()))",
            "p:bburn:pt",
        ),
        (
            "concat(//comment(), //processing-instruction('t'), name(/), name(//none))",
            "cd",
        ),
        ("id('y none x')/@n", "n=\"2\",n=\"10\""),
        ("count(id(//@id))", "2"),
        (
            "count(//b[lang('EN')] | //@n[lang('en-gb')] | //a[lang('e')])",
            "3",
        ),
        (
            "/r/a[1]/namespace::*",
            "xmlns:p=\"urn:p\",xmlns:xml=\"http://www.w3.org/XML/1998/namespace\"",
        ),
        (
            "concat(name(//b/namespace::p), //b/namespace::p, name(//b/namespace::p/..))",
            "purn:pb",
        ),
        ("/r/a[1]/@id/following::text()", "1,2,z"),
        ("/r/a[2]/@n/preceding::text()[1]", "2"),
        (
            "count(//@n/following-sibling::node() | //@n/preceding-sibling::node() | //@n/self::*)",
            "0",
        ),
        (
            "name(//b/ancestor::*[1]) = 'a' and name((//b/ancestor::*)[1]) = 'r'",
            "true",
        ),
        (
            "count(//*[1]) - count(/descendant::*[1]) - count(//a[1.5])",
            "3",
        ),
    ] {
        assert_eq!(shown(query, &document), expected, "{query}");
    }
}

#[test]
fn nested_predicates_take_polynomial_time() {
    let document = Document::parse(format!("<r>{}</r>", "<a/>".repeat(30))).unwrap();
    assert_eq!(
        shown(
            &format!("count(/r/a{}[b]{})", "[../a".repeat(40), "]".repeat(40)),
            &document
        ),
        "0"
    );
}

#[test]
fn answers_are_those_of_sxd() {
    for_seeds(400, |seed, mut rng| {
        let xml = plain_document(&mut rng, 3);
        let document = Document::parse(&xml).unwrap();
        let package = sxd_document::parser::parse(&xml).unwrap();
        let theirs = package.as_document();
        // sxd gets comparisons of node-sets wrong, except for `=`.
        for query in Queries::new(&mut rng, Dialect::Downward)
            .set(8)
            .iter()
            .filter(|query| !query.contains(['!', '<', '>']))
        {
            let theirs = sxd_xpath::evaluate_xpath(&theirs, query).unwrap();
            let sxd_xpath::Value::Nodeset(theirs) = theirs else {
                panic!("{query} selects nodes")
            };
            let ours = evaluate(&parse(query), &document).into_nodes();
            let ours: Vec<_> = ours
                .iter()
                .map(|&node| document.string_value(node))
                .collect();
            let theirs: Vec<_> = theirs
                .document_order()
                .iter()
                .map(|node| node.string_value())
                .collect();
            assert_eq!(ours, theirs, "seed {seed}: {query} on {xml}");
        }
    });
}

#[test]
fn shortcuts_agree_with_the_definitions() {
    for_seeds(800, |seed, mut rng| {
        let document =
            Document::parse(rich_document(&mut rng, 2 + usize::from(seed % 4 == 0))).unwrap();
        let reference = Reference::new(&document);
        for query in Queries::new(&mut rng, Dialect::Full).set(6) {
            let expr = parse(&query);
            let ours = evaluate(&expr, &document);
            let expected = reference.value(&expr, (NodeId::ROOT, 1, 1));
            assert_eq!(
                format!("{ours:?}"),
                format!("{expected:?}"),
                "seed {seed}: {query} on {document:?}"
            );
        }
    });
}

/// Paths and comparisons as the standard defines them. It leaves operations on scalars to the real
/// evaluator.
struct Reference<'a> {
    document: &'a Document,
    all: Vec<NodeId>,
}

impl<'a> Reference<'a> {
    fn new(document: &'a Document) -> Self {
        let tree = [NodeId::ROOT]
            .into_iter()
            .chain(document.range(NodeId::ROOT, document.end(NodeId::ROOT)));
        let all = tree.flat_map(|n| {
            [n].into_iter()
                .chain(document.namespace_nodes(n))
                .chain(document.attributes(n))
        });
        Self {
            document,
            all: all.collect(),
        }
    }

    fn value(&self, expr: &Expr, context: (NodeId, usize, usize)) -> Value {
        let nodes = |expr| self.value(expr, context).into_nodes();
        let set = |found: Vec<NodeId>| {
            self.all
                .iter()
                .copied()
                .filter(|node| found.contains(node))
                .collect()
        };
        match expr {
            Expr::Union(operands) => Value::Nodes(set(operands.iter().flat_map(nodes).collect())),
            Expr::Filter(inner, predicates) => Value::Nodes(self.filter(nodes(inner), predicates)),
            Expr::Path(path) => {
                let start = match &path.start {
                    Start::Root => vec![NodeId::ROOT],
                    Start::Context => vec![context.0],
                    Start::Nodes(inner) => nodes(inner),
                };
                Value::Nodes(path.steps.iter().fold(start, |from, step| {
                    let each = |node| {
                        self.filter(self.axis(node, step.axis, &step.test), &step.predicates)
                    };
                    set(from.into_iter().flat_map(each).collect())
                }))
            }
            Expr::Compare(left, comparison, right) => {
                let left = self.atoms(left, context);
                let right = self.atoms(right, context);
                let holds = |a: &Expr, b: &Expr| {
                    evaluate(&a.clone().compare(*comparison, b.clone()), self.document)
                };
                Value::Boolean(
                    left.iter()
                        .any(|a| right.iter().any(|b| holds(a, b) == Value::Boolean(true))),
                )
            }
            Expr::Call(Function::Position, _) => Value::Number(context.1 as f64),
            Expr::Call(Function::Last, _) => Value::Number(context.2 as f64),
            Expr::Call(Function::Count, arguments) => {
                Value::Number(nodes(&arguments[0]).len() as f64)
            }
            Expr::Call(Function::Sum | Function::Name, _) => Evaluation::on(self.document)
                .value(expr, context.0)
                .unwrap(),
            _ => {
                let as_boolean = matches!(
                    expr,
                    Expr::Or(_) | Expr::And(_) | Expr::Call(Function::Not | Function::Boolean, _)
                );
                let mut scalar = expr.clone();
                for operand in scalar.operands_mut() {
                    *operand = match self.value(operand, context) {
                        Value::Nodes(nodes) if as_boolean => Expr::boolean(!nodes.is_empty()),
                        _ => self
                            .atoms(operand, context)
                            .into_iter()
                            .next()
                            .unwrap_or(Expr::string("")),
                    };
                }
                Evaluation::on(self.document)
                    .value(&scalar, context.0)
                    .unwrap()
            }
        }
    }

    fn atoms(&self, expr: &Expr, context: (NodeId, usize, usize)) -> Vec<Expr> {
        match self.value(expr, context) {
            Value::Nodes(nodes) => nodes
                .iter()
                .map(|&node| Expr::string(&self.document.string_value(node)))
                .collect(),
            Value::Number(number) => vec![Expr::number(number)],
            Value::String(text) => vec![Expr::string(&text)],
            Value::Boolean(value) => vec![Expr::boolean(value)],
        }
    }

    fn filter(&self, nodes: Vec<NodeId>, predicates: &[Expr]) -> Vec<NodeId> {
        predicates.iter().fold(nodes, |nodes, predicate| {
            let holds = |&(&node, position): &(&NodeId, usize)| match self
                .value(predicate, (node, position, nodes.len()))
            {
                Value::Number(number) => number == position as f64,
                Value::Nodes(found) => !found.is_empty(),
                Value::String(text) => !text.is_empty(),
                Value::Boolean(value) => value,
            };
            nodes
                .iter()
                .zip(1..)
                .filter(holds)
                .map(|(&node, _)| node)
                .collect()
        })
    }

    fn axis(&self, from: NodeId, axis: Axis, test: &Test) -> Vec<NodeId> {
        let document = self.document;
        let in_tree = |node| !matches!(document.kind(node), Kind::Attribute | Kind::Namespace);
        let above = |up, node| document.ancestors(node).any(|ancestor| ancestor == up);
        let sibling =
            |node| in_tree(node) && in_tree(from) && document.parent(node) == document.parent(from);
        let principal = match axis {
            Axis::Attribute => Kind::Attribute,
            Axis::Namespace => Kind::Namespace,
            _ => Kind::Element,
        };
        let on_axis = |node: NodeId| match axis {
            Axis::Child => in_tree(node) && document.parent(node) == Some(from),
            Axis::Attribute | Axis::Namespace => {
                document.kind(node) == principal && document.parent(node) == Some(from)
            }
            Axis::Descendant => in_tree(node) && above(from, node),
            Axis::DescendantOrSelf => node == from || in_tree(node) && above(from, node),
            Axis::Itself => node == from,
            Axis::Parent => document.parent(from) == Some(node),
            Axis::Ancestor => above(node, from),
            Axis::AncestorOrSelf => node == from || above(node, from),
            Axis::FollowingSibling => node > from && sibling(node),
            Axis::PrecedingSibling => node < from && sibling(node),
            Axis::Following => node > from && in_tree(node) && !above(from, node),
            Axis::Preceding => node < from && in_tree(node) && !above(node, from),
        };
        let passes = |node| {
            let kind = document.kind(node);
            let name = document.name(node);
            let local = document
                .namespace(node)
                .map_or(name.local(), |(prefix, _)| prefix);
            match test {
                Test::Node => true,
                Test::Text => kind == Kind::Text,
                Test::Comment => kind == Kind::Comment,
                Test::Instruction(target) => {
                    kind == Kind::Instruction && target.as_deref().is_none_or(|t| t == local)
                }
                Test::Any => kind == principal,
                Test::Name(test) => {
                    kind == principal
                        && *test.uri == *name.uri()
                        && test.local.as_deref().is_none_or(|l| l == local)
                }
            }
        };
        let mut nodes: Vec<NodeId> = self
            .all
            .iter()
            .copied()
            .filter(|&node| on_axis(node) && passes(node))
            .collect();
        if matches!(
            axis,
            Axis::Ancestor | Axis::AncestorOrSelf | Axis::Preceding | Axis::PrecedingSibling
        ) {
            nodes.reverse();
        }
        nodes
    }
}
