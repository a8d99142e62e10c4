//! Entity tags, and the conditions that RFC 9110 lets a write put on them.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::{Problem, ProblemKind, Result, Stamp};

/// `If-Match` and `If-None-Match`. The default is no condition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Conditions {
    if_match: Option<Tags>,
    if_none_match: Option<Tags>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Tags {
    /// `*`
    Any,
    /// Tags that minview did not make can match nothing, and are left out.
    Of(Vec<Stamp>),
}

impl Conditions {
    /// Only if the document is still as [`Client::get`](crate::Client::get) gave it.
    pub fn unchanged_since(stamp: Stamp) -> Self {
        Self {
            if_match: Some(Tags::Of(vec![stamp])),
            if_none_match: None,
        }
    }

    /// Only if there is no such document yet.
    pub fn absent() -> Self {
        Self {
            if_match: None,
            if_none_match: Some(Tags::Any),
        }
    }
}

#[doc(hidden)]
impl Conditions {
    /// Those of a request. `If-Match` compares strongly, so a weak tag there matches nothing.
    pub fn from_headers(headers: &HeaderMap) -> Self {
        Self {
            if_match: Tags::read(headers, header::IF_MATCH, Some),
            if_none_match: Tags::read(headers, header::IF_NONE_MATCH, |tag| {
                Some(tag.trim_start_matches("W/"))
            }),
        }
    }

    /// Whether there is no condition.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Fails unless they hold for a document in this state, or for none.
    pub fn check(&self, current: Option<Stamp>) -> Result<()> {
        self.check_by(current.is_some(), |stamp| Some(stamp) == current)
    }

    /// The same, where several stamps may name the current state.
    pub fn check_by(&self, exists: bool, is_current: impl Fn(Stamp) -> bool) -> Result<()> {
        let matches = |tags: &Tags| match tags {
            Tags::Any => exists,
            Tags::Of(stamps) => stamps.iter().copied().any(&is_current),
        };
        if !self.if_match.as_ref().is_none_or(matches) {
            return Err(Problem::of_kind(
                ProblemKind::ConditionFailed,
                "nothing was written, as `If-Match` has no strong tag of the current state",
            ));
        }
        if self.if_none_match.as_ref().is_some_and(matches) {
            return Err(Problem::of_kind(
                ProblemKind::ConditionFailed,
                "nothing was written, as `If-None-Match` matches the current state",
            ));
        }
        Ok(())
    }

    pub(crate) fn write(&self, headers: &mut HeaderMap) {
        for (name, tags) in [
            (header::IF_MATCH, &self.if_match),
            (header::IF_NONE_MATCH, &self.if_none_match),
        ] {
            let value = tags
                .as_ref()
                .and_then(|tags| HeaderValue::from_str(&tags.text()).ok());
            headers.extend(value.map(|value| (name, value)));
        }
    }
}

impl Tags {
    /// `usable` gives the part of a tag that is compared.
    fn read<'a>(
        headers: &'a HeaderMap,
        name: HeaderName,
        usable: impl Fn(&'a str) -> Option<&'a str>,
    ) -> Option<Self> {
        headers.get(&name)?;
        let values = headers
            .get_all(name)
            .into_iter()
            .filter_map(|value| value.to_str().ok());
        let tags: Vec<&str> = values
            .flat_map(|value| value.split(','))
            .map(str::trim)
            .collect();
        if tags.contains(&"*") {
            return Some(Self::Any);
        }
        let stamp = |tag| {
            usable(tag)?
                .strip_prefix('"')?
                .strip_suffix('"')?
                .parse()
                .ok()
        };
        Some(Self::Of(tags.into_iter().filter_map(stamp).collect()))
    }

    fn text(&self) -> String {
        match self {
            Self::Any => "*".into(),
            // An empty header could be dropped on the way, and the condition with it.
            Self::Of(stamps) if stamps.is_empty() => "\"none\"".into(),
            Self::Of(stamps) => stamps
                .iter()
                .map(|stamp| format!("\"{stamp}\""))
                .collect::<Vec<_>>()
                .join(", "),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn conditions_mean_the_same_after_being_passed_on() {
        let current: Stamp = "a.2.b".parse().unwrap();
        for (name, value, holds, holds_for_none) in [
            ("if-match", r#""a.2.b""#, true, false),
            ("if-match", r#""x,y", "00a.2.b""#, true, false),
            ("if-match", r#"W/"a.2.b""#, false, false),
            ("if-match", r#""a.2.c""#, false, false),
            ("if-match", "", false, false),
            ("if-match", "*", true, false),
            ("if-none-match", "*", false, true),
            ("if-none-match", r#"W/"a.2.b""#, false, true),
            ("if-none-match", r#""a.1.b""#, true, true),
        ] {
            let sent = HeaderMap::from_iter([(
                HeaderName::from_static(name),
                HeaderValue::from_static(value),
            )]);
            let mut passed_on = HeaderMap::new();
            Conditions::from_headers(&sent).write(&mut passed_on);
            for conditions in [&sent, &passed_on].map(Conditions::from_headers) {
                assert_eq!(
                    conditions.check(Some(current)).is_ok(),
                    holds,
                    "{name}: {value}"
                );
                assert_eq!(
                    conditions.check(None).is_ok(),
                    holds_for_none,
                    "{name}: {value}"
                );
            }
        }
    }
}
