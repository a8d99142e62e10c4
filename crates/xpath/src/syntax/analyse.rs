//! What can be told of an expression without a document, and the walks over its tree.

use super::{Axis, Expr, Function, Path, Start, Step, Type};

impl Expr {
    /// The type of its value.
    pub fn value_type(&self) -> Type {
        match self {
            Self::Or(_) | Self::And(_) | Self::Compare(..) => Type::Boolean,
            Self::Arithmetic(..) | Self::Negate(_) | Self::Number(_) => Type::Number,
            Self::Union(_) | Self::Path(_) | Self::Filter(..) | Self::Variable(_) => Type::Nodes,
            Self::Literal(_) | Self::Table(..) => Type::String,
            Self::Call(function, _) => function.result(),
        }
    }

    /// Whether, as a predicate, it depends on the position of a node among the others selected.
    pub fn is_positional(&self) -> bool {
        self.value_type() == Type::Number || self.reads_position()
    }

    /// Whether its value is the same in every context.
    pub fn is_context_free(&self) -> bool {
        match self {
            Self::Path(Path {
                start: Start::Context,
                ..
            }) => false,
            Self::Call(Function::Position | Function::Last | Function::Lang, _) => false,
            Self::Call(function, arguments) if arguments.is_empty() => {
                !function.defaults_to_context()
            }
            _ => self.operands().all(Self::is_context_free),
        }
    }

    /// Whether it reads only the subtree of its context node, and not that node's position.
    pub fn is_local(&self) -> bool {
        !self.is_positional() && self.reach() == Some(0)
    }

    /// How many levels above its context node the subtree starts that holds all it reads. `None` is
    /// no bound.
    pub fn reach(&self) -> Option<usize> {
        let operands = self
            .operands()
            .try_fold(0, |most, operand| Some(operand.reach()?.max(most)))?;
        let mut reach = operands;
        // How far the current nodes may be above the context node. It is negative below it.
        let mut height = operands as isize;
        let mut read = |height: isize, predicates: &[Self]| {
            let above = predicates
                .iter()
                .try_fold(0, |most, predicate| Some(predicate.reach()?.max(most)))?;
            reach = reach.max(usize::try_from(height + above as isize).unwrap_or(0));
            Some(())
        };
        match self {
            Self::Call(Function::Id | Function::Lang, _)
            | Self::Variable(_)
            | Self::Path(Path {
                start: Start::Root, ..
            }) => return None,
            Self::Filter(_, predicates) | Self::Table(_, predicates) => read(height, predicates)?,
            Self::Path(path) => {
                for step in &path.steps {
                    match step.axis {
                        Axis::Child | Axis::Descendant | Axis::Attribute | Axis::Namespace => {
                            height -= 1
                        }
                        Axis::Itself | Axis::DescendantOrSelf => {}
                        Axis::Parent => height += 1,
                        Axis::FollowingSibling | Axis::PrecedingSibling => read(height + 1, &[])?,
                        Axis::Ancestor
                        | Axis::AncestorOrSelf
                        | Axis::Following
                        | Axis::Preceding => return None,
                    }
                    read(height, &step.predicates)?;
                }
            }
            _ => {}
        }
        Some(reach)
    }

    /// Whether `test` holds for this expression or any inside it.
    pub fn any(&self, test: &mut impl FnMut(&Self) -> bool) -> bool {
        test(self)
            || self
                .operands()
                .chain(self.predicates())
                .any(|inner| inner.any(test))
    }

    /// Whether it is plain XPath 1.0, with no added function and no table.
    pub fn is_core(&self) -> bool {
        !self.any(&mut |expr| match expr {
            Self::Call(function, _) => !function.is_core(),
            other => matches!(other, Self::Table(..)),
        })
    }

    /// Whether it calls `id()` anywhere.
    #[doc(hidden)]
    pub fn calls_id(&self) -> bool {
        self.any(&mut |expr| matches!(expr, Self::Call(Function::Id, _)))
    }

    /// How many expressions and steps the tree has.
    pub fn size(&self) -> usize {
        let mut size = 0;
        self.any(&mut |expr| {
            size += 1 + if let Self::Path(path) = expr {
                path.steps.len()
            } else {
                0
            };
            false
        });
        size
    }

    /// The expressions directly inside it that are evaluated in its own context.
    pub fn operands(&self) -> impl Iterator<Item = &Self> {
        let (single, list, chain): ([Option<&Self>; 2], &[Self], &[_]) = match self {
            Self::Or(list) | Self::And(list) | Self::Union(list) | Self::Call(_, list) => {
                ([None; 2], list, &[])
            }
            Self::Compare(left, _, right) => ([Some(left), Some(right)], &[], &[]),
            Self::Arithmetic(first, rest) => ([Some(first), None], &[], rest),
            Self::Negate(inner)
            | Self::Filter(inner, _)
            | Self::Table(inner, _)
            | Self::Path(Path {
                start: Start::Nodes(inner),
                ..
            }) => ([Some(inner), None], &[], &[]),
            Self::Path(_) | Self::Literal(_) | Self::Number(_) | Self::Variable(_) => {
                ([None; 2], &[], &[])
            }
        };
        single
            .into_iter()
            .flatten()
            .chain(list)
            .chain(chain.iter().map(|(_, operand)| operand))
    }

    /// The predicates directly inside it, or the columns of a table. Each has a context of its own.
    pub fn predicates(&self) -> impl Iterator<Item = &Self> {
        let (own, steps): (&[Self], &[Step]) = match self {
            Self::Filter(_, predicates) | Self::Table(_, predicates) => (predicates, &[]),
            Self::Path(path) => (&[], &path.steps),
            _ => (&[], &[]),
        };
        own.iter()
            .chain(steps.iter().flat_map(|step| &step.predicates))
    }

    /// [`Self::operands`], to change.
    pub fn operands_mut(&mut self) -> Vec<&mut Self> {
        match self {
            Self::Or(list) | Self::And(list) | Self::Union(list) | Self::Call(_, list) => {
                list.iter_mut().collect()
            }
            Self::Compare(left, _, right) => vec![left, right],
            Self::Arithmetic(first, rest) => [&mut **first]
                .into_iter()
                .chain(rest.iter_mut().map(|(_, e)| e))
                .collect(),
            Self::Negate(inner)
            | Self::Filter(inner, _)
            | Self::Table(inner, _)
            | Self::Path(Path {
                start: Start::Nodes(inner),
                ..
            }) => {
                vec![inner]
            }
            Self::Path(_) | Self::Literal(_) | Self::Number(_) | Self::Variable(_) => Vec::new(),
        }
    }

    /// [`Self::predicates`], to change.
    pub fn predicates_mut(&mut self) -> Vec<&mut Self> {
        match self {
            Self::Filter(_, predicates) | Self::Table(_, predicates) => {
                predicates.iter_mut().collect()
            }
            Self::Path(path) => path
                .steps
                .iter_mut()
                .flat_map(|step| &mut step.predicates)
                .collect(),
            _ => Vec::new(),
        }
    }

    /// Calls `change` on every expression in the tree, innermost first.
    pub fn rewrite(&mut self, change: &mut impl FnMut(&mut Self)) {
        self.operands_mut()
            .into_iter()
            .for_each(|inner| inner.rewrite(change));
        self.predicates_mut()
            .into_iter()
            .for_each(|inner| inner.rewrite(change));
        change(self);
    }

    fn reads_position(&self) -> bool {
        matches!(self, Self::Call(Function::Position | Function::Last, _))
            || self.operands().any(Self::reads_position)
    }
}

impl Step {
    /// Whether any of its predicates [is positional](Expr::is_positional).
    pub fn is_positional(&self) -> bool {
        self.predicates.iter().any(Expr::is_positional)
    }
}
