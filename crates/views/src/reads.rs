//! What a query reads, as patterns. Its answer depends on no other node, save the names of their
//! ancestors.
//!
//! So an update that touches none of the reads is irrelevant, and an excerpt that holds them all
//! gives the answer. A pattern keeps the predicates that were tested on the way, whose own reads
//! are in the list as well.
//!
//! `/shop/item[not(@sold)]/name` reads two things:
//!
//! | pattern | usage | anchor |
//! | --- | --- | --- |
//! | `/shop/item/@sold` | which there are | 2: a change matters only inside that `item` |
//! | `/shop/item[not(@sold)]/name` | their XML | none |
//!
//! Setting `@sold` touches the first, though it is not on the way to any answer. Changing a `price`
//! touches neither.
//!
//! **Why it is sound.** The walk follows the syntax as evaluation does, with patterns in the place
//! of nodes. By induction, every node that a subexpression can select matches one of its
//! [locations](Location). Each use of such a node is noted. Where the walk cannot keep that promise
//! it gives up, and the query reads everything.
//!
//! Sawires and others test a view's branches one by one (sections 3.1.3, 3.2.2 and 3.3). Reads
//! extend that to negation, values, positions and all axes.

use std::sync::Arc;

use minview_pattern::{Edge, Label, Node, Pattern};
use minview_xml::XML_NAMESPACE;
use minview_xpath::{Axis, Expr, Function, NameTest, Start, Step, Test, Type};

/// Past these, a query is taken to read everything.
const MAX_READS: usize = 256;
const MAX_LOCATIONS: usize = 64;
const MAX_NODES: usize = 48;
const MAX_WORK: usize = 20_000;

#[derive(Debug, Default)]
pub(crate) struct Reads {
    pub(crate) list: Vec<Arc<Read>>,
    /// Whether it may read anything, so that the list is of no use.
    pub(crate) is_total: bool,
    /// Whether it reads outside the subtrees of its variables' nodes.
    pub(crate) leaves_variables: bool,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Read {
    pub(crate) pattern: Pattern,
    pub(crate) usage: Usage,
    /// For a read in a predicate: how many of the pattern's nodes lead to a subtree that holds both
    /// the node being tested and all that the test reads. A change can matter only to answers in
    /// that subtree.
    pub(crate) anchor: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Usage {
    /// Which nodes there are.
    Presence,
    /// Their string values.
    Value,
    /// Their XML.
    Copy,
}

/// Where some of the nodes of a subexpression are.
#[derive(Clone, Default)]
struct Location {
    nodes: Vec<Node>,
    /// They are ancestors of nodes that were read, so it is known which there are.
    is_known: bool,
    anchor: Option<usize>,
    /// While the path stays inside the nodes of the variable that it started from, the length of
    /// their pattern.
    floor: Option<usize>,
}

impl Location {
    fn down(&self, edge: Edge, label: Label) -> Self {
        let nodes = [&self.nodes[..], &[Node::new(edge, label, Vec::new())]].concat();
        Self {
            nodes,
            is_known: false,
            ..*self
        }
    }

    fn may_be(&self, test: &Test) -> bool {
        *test == Test::Node
            || self
                .nodes
                .last()
                .is_some_and(|last| last.label().meets(&Label::child(test.clone())))
    }

    fn has_members(&self) -> bool {
        self.nodes
            .last()
            .is_none_or(|last| last.label().meets(&Label::ELEMENT))
    }
}

impl Reads {
    /// `variables` has the patterns of each [`Expr::Variable`]. What lies inside their nodes is not
    /// listed.
    pub(crate) fn of(expr: &Expr, variables: &[&[Pattern]]) -> Self {
        let mut reader = Reader {
            reads: Self::default(),
            variables,
            work: 0,
        };
        if expr.can_fail() {
            // Whether it fails can depend on any node that the evaluator happens to try.
            reader.give_up();
        }
        reader.consume(expr, &[Location::default()], Usage::Copy);
        reader.reads
    }

    pub(crate) fn of_all(paths: impl Iterator<Item = Expr>) -> Self {
        Self::of(&Expr::Union(paths.collect()), &[])
    }
}

struct Reader<'a> {
    reads: Reads,
    variables: &'a [&'a [Pattern]],
    work: usize,
}

impl Reader<'_> {
    /// Notes all that `expr` reads. If it selects nodes, they are put to `usage`.
    fn consume(&mut self, expr: &Expr, context: &[Location], usage: Usage) {
        let is_boolean = |operand: &Expr| operand.value_type() == Type::Boolean;
        let usage = match expr {
            _ if self.reads.is_total => return,
            _ if expr.value_type() == Type::Nodes => {
                let locations = self.locations(expr, context);
                return self.note(&locations, usage);
            }
            Expr::Table(rows, columns) => {
                let rows = self.locations(rows, context);
                self.note(&rows, Usage::Presence);
                let known = |row| Location {
                    is_known: true,
                    ..row
                };
                let rows: Vec<Location> = rows.into_iter().map(known).collect();
                for column in columns {
                    self.consume(column, &rows, Usage::Value);
                }
                return;
            }
            Expr::Call(Function::Lang, _) => {
                let name = NameTest {
                    uri: XML_NAMESPACE.into(),
                    local: Some("lang".into()),
                };
                let steps = [
                    Step::new(Axis::AncestorOrSelf, Test::Any),
                    Step::new(Axis::Attribute, Test::Name(name)),
                ];
                self.consume(&Expr::relative(steps.into()), context, Usage::Value);
                Usage::Value
            }
            Expr::Call(function, arguments) => {
                let usage = if function.reads_no_values() {
                    Usage::Presence
                } else {
                    Usage::Value
                };
                if arguments.is_empty() && function.defaults_to_context() {
                    self.note(context, usage);
                }
                usage
            }
            Expr::Or(_) | Expr::And(_) => Usage::Presence,
            Expr::Compare(..) if expr.operands().any(is_boolean) => Usage::Presence,
            _ => Usage::Value,
        };
        expr.operands()
            .for_each(|operand| self.consume(operand, context, usage));
    }

    fn locations(&mut self, expr: &Expr, context: &[Location]) -> Vec<Location> {
        match expr {
            Expr::Union(operands) => operands
                .iter()
                .flat_map(|operand| self.locations(operand, context))
                .collect(),
            Expr::Filter(nodes, predicates) => {
                let locations = self.locations(nodes, context);
                self.filter(locations, predicates, None)
            }
            Expr::Variable(index) => {
                let location = |pattern: &Pattern| {
                    let nodes = pattern.nodes.clone();
                    let floor = Some(pattern.nodes.len());
                    Location {
                        nodes,
                        is_known: true,
                        anchor: None,
                        floor,
                    }
                };
                self.variables[*index].iter().map(location).collect()
            }
            Expr::Path(path) => {
                let mut locations = match &path.start {
                    Start::Context => context.to_vec(),
                    Start::Nodes(nodes) => self.locations(nodes, context),
                    Start::Root => vec![self.root(context)],
                };
                let mut steps = &path.steps[..];
                while let Some(mut step) = steps.split_off_first() {
                    let goes_down =
                        |next: &&Step| matches!(next.axis, Axis::Child | Axis::Attribute);
                    let mut edge = Edge::Child;
                    if let Some(next) = steps
                        .first()
                        .filter(|next| step.is_double_slash() && goes_down(next))
                    {
                        step = next;
                        edge = Edge::Descendant;
                        steps = &steps[1..];
                    }
                    locations = self.step(locations, edge, step);
                }
                locations
            }
            _ => self.give_up(),
        }
    }

    fn step(&mut self, from: Vec<Location>, edge: Edge, step: &Step) -> Vec<Location> {
        self.work += from.len();
        if from.len() > MAX_LOCATIONS
            || self.work > MAX_WORK
            || from.iter().any(|location| location.nodes.len() > MAX_NODES)
        {
            return self.give_up();
        }
        let child = Label::child(step.test.clone());
        let down = |from: &[Location], edge, label: &Label| -> Vec<Location> {
            from.iter()
                .filter(|location| location.has_members())
                .map(|location| location.down(edge, label.clone()))
                .collect()
        };
        let selves = from
            .iter()
            .filter(|location| location.may_be(&step.test))
            .cloned();
        if !step.axis.is_downward() {
            self.note(&from, Usage::Presence);
        }
        let reached = match step.axis {
            Axis::Child => down(&from, edge, &child),
            Axis::Attribute => Label::attribute(step.test.clone())
                .map_or_else(Vec::new, |label| down(&from, edge, &label)),
            Axis::Descendant => down(&from, Edge::Descendant, &child),
            Axis::DescendantOrSelf => selves
                .chain(down(&from, Edge::Descendant, &child))
                .collect(),
            Axis::Itself => selves.collect(),
            Axis::Parent => self.up(&from, &step.test, 1),
            Axis::Ancestor => self.up(&from, &step.test, usize::MAX),
            Axis::AncestorOrSelf => selves
                .chain(self.up(&from, &step.test, usize::MAX))
                .collect(),
            Axis::FollowingSibling | Axis::PrecedingSibling => {
                down(&self.up(&from, &Test::Node, 1), Edge::Child, &child)
            }
            Axis::Following | Axis::Preceding => {
                down(&[self.root(&from)], Edge::Descendant, &child)
            }
            Axis::Namespace => self.give_up(),
        };
        self.filter(reached, &step.predicates, Some(step.axis))
    }

    /// The ancestors that pass `test`, at most `levels` up.
    fn up(&mut self, from: &[Location], test: &Test, levels: usize) -> Vec<Location> {
        let mut found = Vec::new();
        for location in from {
            self.reads.leaves_variables |= location
                .floor
                .is_none_or(|floor| location.nodes.len().saturating_sub(levels) < floor);
            for (length, last) in location.nodes.iter().enumerate().rev().take(levels) {
                let anchor = location.anchor.map(|anchor| anchor.min(length));
                let above = Location {
                    nodes: location.nodes[..length].to_vec(),
                    is_known: true,
                    anchor,
                    floor: location.floor.filter(|&floor| floor <= length),
                };
                let named = Some(Label::child(test.clone()))
                    .filter(Label::is_element)
                    .unwrap_or(Label::ELEMENT);
                found.extend((last.edge == Edge::Descendant).then(|| Location {
                    is_known: true,
                    ..above.down(last.edge, named)
                }));
                found.push(above);
            }
        }
        found.retain(|location| location.may_be(test));
        found
    }

    /// Applies the predicates of a step on `axis`, or of a filter.
    fn filter(
        &mut self,
        mut locations: Vec<Location>,
        predicates: &[Expr],
        axis: Option<Axis>,
    ) -> Vec<Location> {
        let among_siblings = matches!(axis, Some(Axis::Child | Axis::Attribute));
        let parts = predicates.iter().flat_map(|whole| {
            if whole.is_positional() {
                vec![whole]
            } else {
                whole.conjuncts()
            }
        });
        for predicate in parts {
            self.work += locations.len() * predicate.size();
            if self.work > MAX_WORK {
                return self.give_up();
            }
            let anchored = |location: &Location, length| Location {
                anchor: location.anchor.or(Some(length)),
                ..location.clone()
            };
            if predicate.is_positional() {
                let counted = |location: &Location| match among_siblings {
                    true => anchored(location, location.nodes.len() - 1),
                    false => location.clone(),
                };
                self.note(
                    &locations.iter().map(counted).collect::<Vec<_>>(),
                    Usage::Presence,
                );
            }
            // Which nodes are tested is noted where the path ends.
            let tested = locations.iter().map(|location| Location {
                is_known: true,
                ..anchored(location, location.nodes.len())
            });
            self.consume(predicate, &tested.collect::<Vec<_>>(), Usage::Presence);
            if among_siblings || !predicate.is_positional() {
                locations
                    .iter_mut()
                    .filter_map(|location| location.nodes.last_mut())
                    .for_each(|last| *last = last.filtered(predicate.clone()));
            }
        }
        locations
    }

    fn root(&mut self, context: &[Location]) -> Location {
        self.reads.leaves_variables = true;
        Location {
            is_known: true,
            anchor: context
                .iter()
                .any(|location| location.anchor.is_some())
                .then_some(0),
            ..Location::default()
        }
    }

    fn note(&mut self, locations: &[Location], usage: Usage) {
        let is_news = |location: &&Location| {
            usage != Usage::Presence || !location.is_known && !location.nodes.is_empty()
        };
        for location in locations
            .iter()
            .filter(|location| location.floor.is_none())
            .filter(is_news)
        {
            let read = Read {
                pattern: Pattern {
                    nodes: location.nodes.clone(),
                },
                usage,
                anchor: location.anchor,
            };
            self.reads.leaves_variables = true;
            if self.reads.list.len() == MAX_READS {
                self.give_up();
            } else if !self.reads.list.iter().any(|known| **known == read) {
                self.reads.list.push(read.into());
            }
        }
    }

    fn give_up(&mut self) -> Vec<Location> {
        self.reads.is_total = true;
        self.reads.leaves_variables = true;
        Vec::new()
    }
}
