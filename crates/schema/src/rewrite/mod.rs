//! Rewriting queries by the four rules of Kwong and Gertz, "Schema-based Optimization of XPath
//! Expressions".
//!
//! Each rule is a file, and looks at one expression with the types that its context node may have.

mod empty;
mod expand;
mod facts;
mod graph;
mod redundant;
mod scope;
mod shorten;

use std::sync::Arc;

use graph::{Graph, Sort, Types};
use minview_xml::Name;
use minview_xpath::{Axis, Expr, Function, Type};
use scope::Scope;

use crate::Dtd;

/// A larger query is left as it is, and so is the rest of one that has had this many changes.
const MAX_SIZE: usize = 200;
const MAX_CHANGES: usize = 64;
/// Negations make the facts ask for each other, which doubles the work at each level of predicates.
const MAX_NESTING: usize = 8;

/// A DTD, for documents with a given root element.
#[derive(Debug)]
pub struct Schema(Graph);

/// A reason to change a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// A path can select nothing.
    Empty,
    /// A condition always holds, or another implies it.
    Redundant,
    /// A condition's path can end sooner.
    Shorten,
    /// `*` or `//` can stand for only one thing.
    Expand,
}

/// A query as the DTD simplifies it.
#[derive(Clone, Debug)]
pub struct Rewritten {
    /// It has the same answer on every valid document.
    pub expr: Expr,
    /// Each rule that fired, with the part that it changed, before and after.
    pub changes: Vec<(Rule, Expr, Expr)>,
    /// Other forms with the same answer, which a cached view may contain where it does not contain
    /// this one.
    pub equivalents: Vec<Expr>,
}

type Apply = fn(&Expr, Scope<'_>) -> Option<Expr>;

const RULES: [(Rule, Apply); 4] = [
    (Rule::Empty, empty::apply),
    (Rule::Redundant, redundant::apply),
    (Rule::Shorten, shorten::apply),
    (Rule::Expand, expand::apply),
];

impl Schema {
    /// Without the qualified name of the `root` element, any declared one may be that.
    pub fn new(dtd: Arc<Dtd>, root: Option<&str>) -> Self {
        Self(Graph::new(dtd, root))
    }

    /// The DTD.
    pub fn dtd(&self) -> &Arc<Dtd> {
        &self.0.dtd
    }

    /// Applies the rules until none fires.
    pub fn rewrite(&self, query: &Expr) -> Rewritten {
        let mut expr = query.clone();
        let mut changes = Vec::new();
        let mut equivalents = Vec::new();
        if is_tractable(query) {
            let scope = Scope {
                graph: &self.0,
                context: &self.0.sorts([Sort::Root]),
                is_condition: false,
            };
            drive(&mut expr, scope, &mut changes);
            equivalents.extend((!changes.is_empty()).then(|| query.clone()));
            equivalents.extend(redundant::with_implied(&expr, scope));
        }
        Rewritten {
            expr,
            changes,
            equivalents,
        }
    }

    /// The names that elements inside the nodes of `query` may have, if their namespaces are sure.
    pub fn names_inside(&self, query: &Expr) -> Option<Vec<Name>> {
        let graph = Some(&self.0).filter(|_| is_tractable(query))?;
        let inside = &graph.along(
            &graph.selected(query, &graph.sorts([Sort::Root])),
            Axis::Descendant,
        ) & &graph.elements;
        inside
            .ones()
            .map(|id| Some(Name::new(&graph.name_test(id)?.local?, "")))
            .collect()
    }
}

fn is_tractable(query: &Expr) -> bool {
    fn nesting(expr: &Expr) -> usize {
        expr.operands()
            .chain(expr.predicates())
            .map(nesting)
            .max()
            .unwrap_or(0)
            + usize::from(!matches!(expr, Expr::Compare(..)))
    }
    query.size() <= MAX_SIZE && nesting(query) <= MAX_NESTING
}

fn drive(expr: &mut Expr, scope: Scope<'_>, changes: &mut Vec<(Rule, Expr, Expr)>) {
    loop {
        drive_inside(expr, scope, changes);
        let change = RULES
            .iter()
            .find_map(|(rule, apply)| Some((*rule, apply(expr, scope)?)));
        let Some((rule, after)) = change.filter(|_| changes.len() < MAX_CHANGES) else {
            return;
        };
        changes.push((rule, std::mem::replace(expr, after.clone()), after));
    }
}

fn drive_inside(expr: &mut Expr, scope: Scope<'_>, changes: &mut Vec<(Rule, Expr, Expr)>) {
    let Scope { graph, context, .. } = scope;
    let is_condition = matches!(
        expr,
        Expr::And(_) | Expr::Or(_) | Expr::Call(Function::Not | Function::Boolean, _)
    ) || scope.is_condition && matches!(expr, Expr::Union(_));
    expr.operands_mut().into_iter().for_each(|operand| {
        drive(
            operand,
            Scope {
                is_condition,
                ..scope
            },
            changes,
        )
    });
    let mut drive_predicates = |predicates: &mut [Expr], context: &Types| {
        for predicate in predicates {
            let is_condition = predicate.value_type() != Type::Number;
            drive(
                predicate,
                Scope {
                    graph,
                    context,
                    is_condition,
                },
                changes,
            );
        }
    };
    match expr {
        Expr::Filter(nodes, predicates) => {
            drive_predicates(predicates, &graph.selected(nodes, context))
        }
        Expr::Path(path) => {
            let mut types = graph.start_of(path, context);
            for step in &mut path.steps {
                types = graph.tested(&types, step);
                drive_predicates(&mut step.predicates, &types);
            }
        }
        _ => {}
    }
}
