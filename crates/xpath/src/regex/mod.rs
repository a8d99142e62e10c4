//! Regular expressions, in XPath's dialect and in that of EXSLT's users.
//!
//! Both are translated for the engine of the `regex` crate, which runs in linear time. A compiled
//! pattern is kept for the whole process, so a query over many documents compiles it once.

mod classes;
mod exslt;
mod replacement;
mod xpath;

use std::borrow::Cow;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use ahash::AHashMap;
use regex_automata::{Input, meta};
use regex_syntax::hir::Hir;
pub(crate) use replacement::Replacement;

/// The most memory that one compiled pattern may take.
const MAX_SIZE: usize = 10 << 20;
/// The memory for all compiled patterns that no evaluation is using.
const MAX_KEPT: usize = 32 << 20;
/// What the engine may add to each pattern as it runs.
const RUNNING_SIZE: usize = 256 << 10;

/// Why a pattern, its flags or a replacement was refused.
pub(crate) type Fault = &'static str;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Dialect {
    /// That of `matches` and `replace`.
    Xpath,
    /// That of EXSLT's `test`.
    Exslt,
}

/// All that a compiled pattern depends on.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Source {
    dialect: Dialect,
    pattern: String,
    flags: String,
}

/// A pattern as the engine takes it.
struct Translated {
    hir: Hir,
    /// How many capturing groups it has.
    groups: usize,
    /// Whether it has XPath's flag `m`. See [`Regex::haystack`].
    is_by_lines: bool,
}

/// A compiled pattern with its flags.
pub(crate) struct Regex {
    source: Source,
    engine: meta::Regex,
    groups: usize,
    is_by_lines: bool,
    matches_empty: bool,
}

#[derive(Default)]
struct Kept {
    regexes: AHashMap<Source, Arc<Regex>>,
    bytes: usize,
}

static KEPT: LazyLock<Mutex<Kept>> = LazyLock::new(Mutex::default);

impl Regex {
    /// Compiles a pattern, unless that has been done of late.
    pub(crate) fn get(dialect: Dialect, pattern: &str, flags: &str) -> Result<Arc<Self>, Fault> {
        let source = Source {
            dialect,
            pattern: pattern.into(),
            flags: flags.into(),
        };
        let kept = || KEPT.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(regex) = kept().regexes.get(&source) {
            return Ok(regex.clone());
        }
        let regex = Arc::new(Self::compile(source.clone())?);
        let size = regex.engine.memory_usage() + RUNNING_SIZE + 2 * pattern.len();
        let mut kept = kept();
        if kept.bytes + size > MAX_KEPT {
            *kept = Kept::default();
        }
        kept.bytes += size;
        kept.regexes.insert(source, regex.clone());
        Ok(regex)
    }

    fn compile(source: Source) -> Result<Self, Fault> {
        let translated = match source.dialect {
            Dialect::Xpath => xpath::translate(&source.pattern, &source.flags)?,
            Dialect::Exslt => exslt::translate(&source.pattern, &source.flags)?,
        };
        // No string is long enough for `a{2000000000}`, so it needs no automaton of that size.
        let shortest = translated.hir.properties().minimum_len();
        let hir = match shortest {
            Some(length) if length > crate::eval::MAX_TEXT => Hir::fail(),
            _ => translated.hir,
        };
        let config = meta::Config::new()
            .nfa_size_limit(Some(MAX_SIZE))
            .hybrid_cache_capacity(RUNNING_SIZE);
        let engine = meta::Builder::new()
            .configure(config)
            .build_from_hir(&hir)
            .map_err(|_| "the pattern takes more than 10 MiB once it is compiled")?;
        Ok(Self {
            source,
            matches_empty: engine.is_match(""),
            engine,
            groups: translated.groups,
            is_by_lines: translated.is_by_lines,
        })
    }

    /// Whether it was compiled from these.
    pub(crate) fn is_of(&self, dialect: Dialect, pattern: &str, flags: &str) -> bool {
        let source = &self.source;
        source.dialect == dialect && source.pattern == pattern && source.flags == flags
    }

    /// Whether it matches any part of `text`.
    pub(crate) fn is_match(&self, text: &str) -> bool {
        let haystack = self.haystack(text);
        self.engine
            .is_match(Input::new(&haystack).range(..text.len()))
    }

    /// Reads the third argument of `replace`.
    pub(crate) fn replacement<'a>(&self, text: &'a str) -> Result<Replacement<'a>, Fault> {
        if self.matches_empty {
            Err("the pattern of `replace()` must not match the empty string")
        } else if self.source.flags.contains('q') {
            Ok(Replacement::literal(text))
        } else {
            Replacement::parse(text, self.groups)
        }
    }

    /// `text` with each match replaced. It stops early once `may_build` refuses a length.
    pub(crate) fn replace(
        &self,
        text: &str,
        replacement: &Replacement<'_>,
        may_build: impl Fn(usize) -> bool,
    ) -> String {
        let haystack = self.haystack(text);
        let mut replaced = String::new();
        let mut copied = 0;
        let input = Input::new(&haystack).range(..text.len());
        for captures in self.engine.captures_iter(input) {
            let Some(found) = captures.get_match() else {
                break;
            };
            replaced.push_str(&text[copied..found.start()]);
            copied = found.end();
            let group = |index| captures.get_group(index).map_or("", |span| &text[span]);
            for part in replacement.parts(group) {
                if !may_build(replaced.len() + part.len()) {
                    return replaced;
                }
                replaced.push_str(part);
            }
        }
        replaced + &text[copied..]
    }

    /// What is searched for `text`.
    ///
    /// Under XPath's flag `m`, no line starts or ends after a final newline, but in the engine one
    /// does. So a byte that is no UTF-8 is put after that newline, outside the range searched. `$`
    /// does not match before it, and nor does `^` as [`xpath`] translates it.
    fn haystack<'t>(&self, text: &'t str) -> Cow<'t, [u8]> {
        if self.is_by_lines && text.ends_with('\n') {
            [text.as_bytes(), &[0xFF]].concat().into()
        } else {
            text.as_bytes().into()
        }
    }
}
