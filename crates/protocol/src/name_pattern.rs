//! A pattern for the names of documents.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Bound;
use std::str::FromStr;
use std::sync::Arc;

use crate::{DocumentName, Problem};

/// A name in which `*` stands for any text within a part, and `**` for any text at all.
///
/// A whole part `**` may also stand for no part, so `a/**/b.xml` matches `a/b.xml`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NamePattern(Arc<str>);

impl NamePattern {
    /// The pattern.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// What every name that it matches starts with.
    pub fn start(&self) -> &str {
        self.0.split('*').next().unwrap_or_default()
    }

    /// Whether it may match a name that starts with `folder` and a slash.
    #[doc(hidden)]
    pub fn may_match_below(&self, folder: &str) -> bool {
        let mut heads = self
            .0
            .match_indices('/')
            .map(|(at, _)| &self.0[..at])
            .chain(self.0.find("**").map(|at| &self.0[..at + 2]));
        heads.any(|head| Self(head.into()).matches(folder))
    }

    /// The entries of `map` whose names match and come after `after`.
    #[doc(hidden)]
    pub fn search<'a, T>(
        &'a self,
        map: &'a BTreeMap<DocumentName, T>,
        after: &str,
    ) -> impl Iterator<Item = (&'a DocumentName, &'a T)> + use<'a, T> {
        let start = self.start();
        let from = if after < start {
            Bound::Included(start)
        } else {
            Bound::Excluded(after)
        };
        map.range::<str, _>((from, Bound::Unbounded))
            .take_while(move |(name, _)| name.as_str().starts_with(start))
            .filter(|(name, _)| self.matches(name.as_str()))
    }

    /// Whether it matches the whole of `name`.
    pub fn matches(&self, name: &str) -> bool {
        let start = self.start();
        let Some(name) = name.strip_prefix(start) else {
            return false;
        };
        let pattern = self.0.as_bytes();
        if &pattern[start.len()..] == b"**" {
            return true;
        }

        // For each length, whether the pattern so far matches that much of the name.
        // Trying one length after another instead would take exponential time.
        let name = name.as_bytes();
        let mut matched = vec![false; name.len() + 1];
        matched[0] = true;
        let mut at = start.len();
        while at < pattern.len() {
            let stars = pattern[at..]
                .iter()
                .take_while(|&&byte| byte == b'*')
                .count();
            let starts_part = at == 0 || pattern[at - 1] == b'/';
            if stars == 0 {
                for length in (1..=name.len()).rev() {
                    matched[length] = matched[length - 1] && name[length - 1] == pattern[at];
                }
                matched[0] = false;
                at += 1;
            } else if stars > 1 && starts_part && pattern.get(at + stars) == Some(&b'/') {
                let mut has_begun = false;
                for length in 1..=name.len() {
                    has_begun |= matched[length - 1];
                    matched[length] |= has_begun && name[length - 1] == b'/';
                }
                at += stars + 1;
            } else {
                for length in 1..=name.len() {
                    matched[length] |=
                        matched[length - 1] && (stars > 1 || name[length - 1] != b'/');
                }
                at += stars;
            }
        }
        matched[name.len()]
    }
}

impl FromStr for NamePattern {
    type Err = Problem;

    fn from_str(pattern: &str) -> Result<Self, Problem> {
        match pattern.parse::<DocumentName>() {
            Ok(_) => Ok(Self(pattern.into())),
            Err(problem) => Err(Problem::malformed(format!(
                "a pattern is a name with `*` or `**` in it, such as `main/**`; {problem}"
            ))),
        }
    }
}

impl fmt::Display for NamePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::NamePattern;

    #[test]
    fn one_star_stays_in_its_part() {
        for (pattern, name, matches) in [
            ("main/*", "main/de.xml", true),
            ("main/*", "main/a/de.xml", false),
            ("main/**", "main/a/de.xml", true),
            ("main/**", "main", false),
            ("main/**", "mainland/de.xml", false),
            ("**/de.xml", "de.xml", true),
            ("**/de.xml", "a/b/de.xml", true),
            ("**/de.xml", "a/code.xml", false),
            ("a/**/b", "a/b", true),
            ("a**b", "a/x/b", true),
            ("*/d*_*.xml", "é/de_AT.xml", true),
            ("a?[b]", "a?[b]", true),
            ("a?", "ab", false),
            ("a", "ab", false),
        ] {
            let parsed: NamePattern = pattern.parse().unwrap();
            assert_eq!(parsed.matches(name), matches, "{pattern} on {name}");
        }
    }

    #[test]
    fn many_stars_are_no_burden() {
        let pattern: NamePattern = format!("{}b", "**a".repeat(80)).parse().unwrap();
        assert!(!pattern.matches(&"a".repeat(255)));
    }
}
