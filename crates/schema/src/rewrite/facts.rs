//! For which types of context node a condition may hold, and for which it must.
//!
//! These give the implications and contradictions between paths that Kwong and Gertz keep in a
//! graph of path equivalence classes. Here they are worked out on demand, for one element and its
//! own children at a time.

use minview_xpath::{Axis, Comparison, Expr, Function, Path, Start, Step, Type};

use super::graph::{Graph, Sort, Types};
use crate::dtd::Presence;

/// The steps of a path from the context node.
pub(super) fn relative(expr: &Expr) -> Option<&[Step]> {
    if let Expr::Path(Path {
        start: Start::Context,
        steps,
    }) = expr
    {
        Some(steps)
    } else {
        None
    }
}

/// The conditions of a step that do not depend on positions.
pub(super) fn conditions(predicates: &[Expr]) -> impl Iterator<Item = &Expr> {
    predicates
        .iter()
        .filter(|predicate| !predicate.is_positional())
        .flat_map(Expr::conjuncts)
}

/// What some conditions say of the children of a node that meets them.
#[derive(Clone)]
pub(super) struct Children {
    /// It has one of each.
    pub(super) needs: Vec<Types>,
    pub(super) avoided: Types,
}

impl Graph {
    /// The types of the nodes that `expr` may select from a node of `context`.
    pub(super) fn selected(&self, expr: &Expr, context: &Types) -> Types {
        match expr {
            Expr::Union(operands) => operands.iter().fold(self.set([]), |all, operand| {
                &all | &self.selected(operand, context)
            }),
            Expr::Filter(nodes, predicates) => {
                &self.selected(nodes, context) & &self.may_meet(conditions(predicates), None)
            }
            Expr::Path(path) => self.along_path(path, context).pop().unwrap_or_default(),
            _ => self.elements.clone(),
        }
    }

    pub(super) fn start_of(&self, path: &Path, context: &Types) -> Types {
        match &path.start {
            Start::Root => self.sorts([Sort::Root]),
            Start::Context => context.clone(),
            Start::Nodes(nodes) => self.selected(nodes, context),
        }
    }

    /// The types that the predicates of `step` may be tested on.
    pub(super) fn tested(&self, from: &Types, step: &Step) -> Types {
        &self.along(from, step.axis) & &self.passing(&step.test, step.axis, false)
    }

    /// The types at the start of a path and after each step, of the nodes that may lead on to its
    /// end.
    pub(super) fn along_path(&self, path: &Path, context: &Types) -> Vec<Types> {
        let start = self.start_of(path, context);
        let mut leading = self.leading_on(&path.steps, None).into_iter();
        let mut types = vec![&start & &leading.next().unwrap_or_default()];
        for (step, leading) in path.steps.iter().zip(leading) {
            types.push(&self.along(&types[types.len() - 1], step.axis) & &leading);
        }
        types
    }

    /// Before each step and after the last, the types from which the steps left may select
    /// something.
    fn leading_on(&self, steps: &[Step], value: Option<&str>) -> Vec<Types> {
        let mut all = Vec::new();
        let mut from = self.all();
        let mut next = None;
        for (at, step) in steps.iter().enumerate().rev() {
            let here = &(&from & &self.passing(&step.test, step.axis, false))
                & &self.may_meet(conditions(&step.predicates), next);
            from = self.back_along(&here, step.axis);
            if step.axis == Axis::Attribute {
                let value = value.filter(|_| at + 1 == steps.len());
                from &= self.declaring(&step.test, false, |attribute| {
                    value.is_none_or(|value| attribute.lists(value))
                });
            }
            next = (step.axis == Axis::Child).then(|| here.clone());
            all.push(here);
        }
        all.push(from);
        all.reverse();
        all
    }

    /// The types that may meet all the conditions, and have a child of `next` as well.
    fn may_meet<'a>(
        &self,
        conditions: impl Iterator<Item = &'a Expr>,
        next: Option<Types>,
    ) -> Types {
        let mut types = self.all();
        let mut children = Children {
            needs: next.into_iter().collect(),
            avoided: self.set([]),
        };
        conditions.for_each(|condition| types &= self.may_noting(condition, &mut children));
        if children.needs.len() + usize::from(!children.avoided.is_clear()) < 2 {
            return types;
        }
        self.set(
            types
                .ones()
                .filter(|&id| self.allows(id, &children.needs, &children.avoided)),
        )
    }

    pub(super) fn may(&self, condition: &Expr) -> Types {
        self.may_meet([condition].into_iter(), None)
    }

    /// [`Self::may`], which also adds to `children` what the condition says of them.
    pub(super) fn may_noting(&self, condition: &Expr, children: &mut Children) -> Types {
        let mut having = |path: &Expr, value: Option<&str>| match relative(path) {
            Some(steps) => {
                let mut leading = self.leading_on(steps, value);
                children
                    .needs
                    .extend((steps[0].axis == Axis::Child).then(|| leading.swap_remove(1)));
                leading.swap_remove(0)
            }
            None => self.all(),
        };
        match condition {
            Expr::And(operands) => self.may_meet(operands.iter(), None),
            Expr::Or(operands) | Expr::Union(operands) => operands
                .iter()
                .fold(self.set([]), |all, operand| &all | &self.may(operand)),
            Expr::Call(Function::False, _) => self.set([]),
            Expr::Call(Function::Boolean, operand) => self.may_noting(&operand[0], children),
            Expr::Call(Function::Not, operand) => {
                children.avoided |= self.sure_children(&operand[0]);
                self.not(&self.must(&operand[0]))
            }
            // Only a comparison with a boolean can hold of no nodes.
            Expr::Compare(left, comparison, right)
                if condition
                    .operands()
                    .all(|side| side.value_type() != Type::Boolean) =>
            {
                let literal = |side: &'_ Expr| {
                    if let (Expr::Literal(text), Comparison::Equal) = (side, comparison) {
                        Some(text.clone())
                    } else {
                        None
                    }
                };
                let [ours, theirs] = [left, right].map(|side| literal(side));
                &having(left, theirs.as_deref()) & &having(right, ours.as_deref())
            }
            _ if *condition == super::scope::nothing() => self.set([]),
            _ => having(condition, None),
        }
    }

    pub(super) fn must(&self, condition: &Expr) -> Types {
        match condition {
            Expr::And(operands) => operands
                .iter()
                .fold(self.all(), |all, operand| &all & &self.must(operand)),
            Expr::Or(operands) | Expr::Union(operands) => {
                let by_one = operands
                    .iter()
                    .fold(self.set([]), |all, operand| &all | &self.must(operand));
                &by_one | &self.requiring(&self.sure_children(condition))
            }
            Expr::Call(Function::True, _) => self.all(),
            Expr::Call(Function::Boolean, operand) => self.must(&operand[0]),
            Expr::Call(Function::Not, operand) => self.not(&self.may(&operand[0])),
            _ => relative(condition).map_or_else(|| self.set([]), |steps| self.must_lead_on(steps)),
        }
    }

    /// The types from which `steps` always select something.
    pub(super) fn must_lead_on(&self, steps: &[Step]) -> Types {
        steps.iter().rfold(self.all(), |from, step| {
            let here = self.sure_of(step, &from);
            match step.axis {
                Axis::Itself => here,
                Axis::Child => self.requiring(&here),
                Axis::Descendant => self.requiring(&self.requiring_or_being(here)),
                Axis::DescendantOrSelf => self.requiring_or_being(here),
                Axis::Attribute if step.predicates.is_empty() && from == self.all() => self
                    .declaring(&step.test, true, |attribute| {
                        attribute.presence == Presence::Required
                    }),
                _ => self.set([]),
            }
        })
    }

    /// The types of which one child is enough for the condition to hold.
    pub(super) fn sure_children(&self, condition: &Expr) -> Types {
        match (condition, relative(condition)) {
            (Expr::Or(operands) | Expr::Union(operands), _) => {
                operands.iter().fold(self.set([]), |all, operand| {
                    &all | &self.sure_children(operand)
                })
            }
            (_, Some([first, rest @ ..])) if first.axis == Axis::Child => {
                self.sure_of(first, &self.must_lead_on(rest))
            }
            _ => self.set([]),
        }
    }

    /// Those of `types` whose nodes all pass the step's test and predicates.
    fn sure_of(&self, step: &Step, types: &Types) -> Types {
        let passing = types & &self.passing(&step.test, step.axis, true);
        step.predicates.iter().fold(passing, |all, p| {
            if p.is_positional() {
                self.set([])
            } else {
                &all & &self.must(p)
            }
        })
    }

    fn requiring(&self, children: &Types) -> Types {
        let parents = self.back_along(children, Axis::Child);
        self.set(parents.ones().filter(|&id| !self.allows(id, &[], children)))
    }

    fn requiring_or_being(&self, mut types: Types) -> Types {
        // Past a few levels it is seldom worth knowing.
        for _ in 0..8 {
            let more = self.requiring(&types);
            if more.is_subset(&types) {
                break;
            }
            types |= more;
        }
        types
    }
}
