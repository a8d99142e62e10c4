//! The functions that take a regular expression.

use std::sync::Arc;

use super::compile::Op;
use super::{Context, Evaluator};
use crate::regex::{Dialect, Regex};

/// How many patterns an evaluation keeps at hand.
const MAX_AT_HAND: usize = 8;

impl Evaluator<'_> {
    /// `matches(text, pattern, flags)`, or EXSLT's `test`.
    pub(super) fn matches(&self, dialect: Dialect, arguments: &[Op], context: Context) -> bool {
        let flags = self.optional(arguments, 2, context).unwrap_or_default();
        self.regex(dialect, &self.string(&arguments[1], context), &flags)
            .is_some_and(|regex| regex.is_match(&self.string(&arguments[0], context)))
    }

    /// `replace(text, pattern, replacement, flags)`. `None` if the evaluation has failed.
    pub(super) fn replace(&self, arguments: &[Op], context: Context) -> Option<String> {
        let string = |index: usize| self.string(&arguments[index], context);
        let flags = self.optional(arguments, 3, context).unwrap_or_default();
        let regex = self.regex(Dialect::Xpath, &string(1), &flags)?;
        let replacement = string(2);
        let replacement = self.accepted(regex.replacement(&replacement))?;
        let may_build = |bytes| self.budget.allows_text(bytes);
        Some(regex.replace(&string(0), &replacement, may_build))
    }

    fn regex(&self, dialect: Dialect, pattern: &str, flags: &str) -> Option<Arc<Regex>> {
        let mut at_hand = self.regexes.borrow_mut();
        let known = at_hand
            .iter()
            .find(|regex| regex.is_of(dialect, pattern, flags));
        if let Some(regex) = known {
            return Some(regex.clone());
        }
        let regex = self.accepted(Regex::get(dialect, pattern, flags))?;
        at_hand.truncate(MAX_AT_HAND - 1);
        at_hand.insert(0, regex.clone());
        Some(regex)
    }
}
