//! Arguments that a function can refuse: patterns, flags, replacements and normal forms.
//!
//! Where they are constants, the parser checks them. Only those that come from the document can
//! make an evaluation fail.

use minview_xml::{Document, NodeId};

use super::{Expr, Function};
use crate::{Evaluation, Stopped};

impl Function {
    /// Whether it can refuse the values of the arguments after its first.
    fn can_refuse(self) -> bool {
        matches!(
            self,
            Self::Matches | Self::Replace | Self::Test | Self::NormalizeUnicode
        )
    }
}

impl Expr {
    /// Whether a document can make its evaluation fail, by holding a bad pattern for example.
    pub fn can_fail(&self) -> bool {
        self.any(&mut |expr| {
            matches!(expr, Self::Call(function, arguments)
                if function.can_refuse() && !arguments[1..].iter().all(Self::is_constant))
        })
    }

    /// Whether its value is the same for every document and context.
    pub fn is_constant(&self) -> bool {
        let reads_nodes = &mut |expr: &Self| expr.value_type() == super::Type::Nodes;
        self.is_context_free() && !self.any(reads_nodes)
    }
}

/// Why a call must fail on every document, if it must.
pub(super) fn refusal(function: Function, arguments: &[Expr]) -> Option<&'static str> {
    let (_, rest) = arguments.split_first()?;
    if !function.can_refuse() || !rest.iter().all(Expr::is_constant) {
        return None;
    }
    let trial = Expr::Call(function, [&[Expr::string("")], rest].concat());
    match Evaluation::on(&Document::empty_excerpt()).value(&trial, NodeId::ROOT) {
        Err(Stopped::BadArgument(fault)) => Some(fault),
        _ => None,
    }
}
