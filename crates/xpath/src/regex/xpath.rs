//! XPath's dialect: the grammar of XML Schema 1.1, with the anchors, reluctant quantifiers,
//! non-capturing groups and flags that Functions and Operators 3.1 adds.

use minview_xml::is_space;
use regex_syntax::hir::{Capture, Class, ClassUnicode, Hir, Look, Repetition};

use super::classes::{self, negated, ranges};
use super::{Fault, Translated};

/// The engine's compiler recurses on groups.
const MAX_NESTING: usize = 100;
/// The ranges that all classes of a pattern may have. `\w` alone has about 800.
const MAX_RANGES: usize = 1 << 19;

pub(super) fn translate(pattern: &str, flags: &str) -> Result<Translated, Fault> {
    if !flags.chars().all(|flag| "smixq".contains(flag)) {
        return Err("the only flags are `s`, `m`, `i`, `x` and `q`");
    }
    let is_literal = flags.contains('q');
    let compact;
    let pattern = if flags.contains('x') && !is_literal {
        compact = without_space(pattern);
        &compact
    } else {
        pattern
    };
    let mut parser = Parser {
        rest: pattern,
        dot_is_all: flags.contains('s'),
        is_by_lines: flags.contains('m'),
        ignores_case: flags.contains('i'),
        groups: 0,
        nesting: 0,
        ranges: 0,
    };
    let hir = if is_literal {
        let each = |c| Hir::class(Class::Unicode(parser.range(c, c)));
        Hir::concat(pattern.chars().map(each).collect())
    } else {
        let hir = parser.branches()?;
        if !parser.rest.is_empty() {
            return Err("a `)` in the pattern closes no group");
        }
        hir
    };
    Ok(Translated {
        hir,
        groups: parser.groups as usize,
        is_by_lines: parser.is_by_lines,
    })
}

/// The flag `x` takes out white space before anything else is read, except inside `[…]`.
fn without_space(pattern: &str) -> String {
    let mut open_classes = 0_usize;
    let mut is_escaped = false;
    let mut compact = pattern.to_owned();
    compact.retain(|c| {
        if is_space(c) && open_classes == 0 {
            return false;
        }
        match c {
            '[' if !is_escaped => open_classes += 1,
            ']' if !is_escaped => open_classes = open_classes.saturating_sub(1),
            _ => {}
        }
        is_escaped = c == '\\' && !is_escaped;
        true
    });
    compact
}

struct Parser<'a> {
    rest: &'a str,
    dot_is_all: bool,
    is_by_lines: bool,
    ignores_case: bool,
    /// The capturing groups so far.
    groups: u32,
    nesting: usize,
    /// The ranges in all classes so far.
    ranges: usize,
}

/// What a backslash and the text after it stand for.
enum Escape {
    Char(char),
    /// The flag `i` does not apply to it.
    Class(ClassUnicode),
}

impl Parser<'_> {
    fn branches(&mut self) -> Result<Hir, Fault> {
        let mut branches = vec![self.branch()?];
        while self.eat("|") {
            branches.push(self.branch()?);
        }
        Ok(Hir::alternation(branches))
    }

    fn branch(&mut self) -> Result<Hir, Fault> {
        let mut pieces = Vec::new();
        while !self.rest.starts_with(['|', ')'])
            && let Some(first) = self.next()
        {
            let atom = self.atom(first)?;
            pieces.push(self.quantified(atom)?);
        }
        Ok(Hir::concat(pieces))
    }

    fn atom(&mut self, first: char) -> Result<Hir, Fault> {
        let class = match first {
            '(' => return self.nested(Self::group),
            '^' if self.is_by_lines => return Ok(start_of_line()),
            '$' if self.is_by_lines => return Ok(Hir::look(Look::EndLF)),
            '^' => return Ok(Hir::look(Look::Start)),
            '$' => return Ok(Hir::look(Look::End)),
            '?' | '*' | '+' | '{' => return Err("a quantifier in the pattern repeats nothing"),
            '}' | ']' => return Err("a `]` or `}` in a pattern needs a `\\` before it"),
            '.' if self.dot_is_all => negated(ClassUnicode::empty()),
            '.' => negated(ranges([('\n', '\n'), ('\r', '\r')])),
            '[' => self.class()?,
            '\\' => match self.escape()? {
                Escape::Char(c) => self.range(c, c),
                Escape::Class(class) => class,
            },
            c => self.range(c, c),
        };
        Ok(Hir::class(Class::Unicode(class)))
    }

    /// After its `(`.
    fn group(&mut self) -> Result<Hir, Fault> {
        let index = if self.eat("?:") {
            None
        } else if self.rest.starts_with('?') {
            return Err(
                "XPath's patterns have no `(?` but `(?:`; flags are an argument of their own",
            );
        } else {
            self.groups += 1;
            Some(self.groups)
        };
        let inner = self.branches()?;
        if !self.eat(")") {
            return Err("a `(` in the pattern is never closed");
        }
        Ok(match index {
            Some(index) => Hir::capture(Capture {
                index,
                name: None,
                sub: inner.into(),
            }),
            None => inner,
        })
    }

    fn quantified(&mut self, atom: Hir) -> Result<Hir, Fault> {
        let (min, max) = if self.eat("?") {
            (0, Some(1))
        } else if self.eat("*") {
            (0, None)
        } else if self.eat("+") {
            (1, None)
        } else if self.eat("{") {
            self.bounds()
                .ok_or("a count in a pattern is `{n}`, `{n,}` or `{n,m}`, with n at most m")?
        } else {
            return Ok(atom);
        };
        Ok(Hir::repetition(Repetition {
            min,
            max,
            greedy: !self.eat("?"),
            sub: atom.into(),
        }))
    }

    /// After their `{`.
    fn bounds(&mut self) -> Option<(u32, Option<u32>)> {
        let (inside, rest) = self.rest.split_once('}')?;
        self.rest = rest;
        let number = |text: &str| text.parse().ok().filter(|_| !text.starts_with('+'));
        let (min, max) = inside.split_once(',').unwrap_or((inside, inside));
        let min = number(min)?;
        if max.is_empty() {
            return Some((min, None));
        }
        let max = number(max).filter(|&max| max >= min)?;
        Some((min, Some(max)))
    }

    /// After its `[`.
    fn class(&mut self) -> Result<ClassUnicode, Fault> {
        let is_negated = self.eat("^");
        let mut class = self.class_part()?;
        while !self.rest.starts_with(']') && !self.rest.starts_with("-[") {
            class.union(&self.class_part()?);
        }
        if is_negated {
            class = negated(class);
        }
        if self.eat("-[") {
            class.difference(&self.nested(Self::class)?);
        }
        if self.eat("]") {
            Ok(class)
        } else {
            Err("in a pattern, a subtraction must be the last part of its `[…]`")
        }
    }

    /// A character, a range or an escape.
    fn class_part(&mut self) -> Result<ClassUnicode, Fault> {
        let starts_with_hyphen = self.rest.starts_with('-');
        let first = match self.class_member()? {
            Escape::Char(first) => first,
            Escape::Class(class) => return Ok(class),
        };
        // A hyphen at the end of the class stands for itself, and one before a `[` subtracts.
        let is_alone = ["-]", "-[", "--["]
            .iter()
            .any(|end| self.rest.starts_with(end));
        if is_alone || !self.eat("-") {
            return Ok(self.range(first, first));
        }
        if starts_with_hyphen || self.rest.starts_with('-') {
            return Err("in a pattern, a `-` at either end of a range needs a `\\` before it");
        }
        match self.class_member()? {
            Escape::Char(last) if first <= last => Ok(self.range(first, last)),
            _ => Err("a range in a pattern must lead from one character to a later one"),
        }
    }

    fn class_member(&mut self) -> Result<Escape, Fault> {
        match self.next() {
            None => Err("a `[` in the pattern is never closed"),
            Some('[' | ']') => Err("a `[…]` in a pattern cannot be empty, or hold a bare bracket"),
            Some('\\') => self.escape(),
            Some(c) => Ok(Escape::Char(c)),
        }
    }

    /// After its `\`.
    fn escape(&mut self) -> Result<Escape, Fault> {
        let class = match self.next().ok_or("the pattern ends in a `\\`")? {
            'n' => return Ok(Escape::Char('\n')),
            'r' => return Ok(Escape::Char('\r')),
            't' => return Ok(Escape::Char('\t')),
            c if r"\|.?*+(){}-[]^$".contains(c) => return Ok(Escape::Char(c)),
            '1'..='9' => return Err("a back-reference cannot be matched in linear time"),
            'p' => self.property()?,
            'P' => negated(self.property()?),
            letter => classes::of_letter(letter).ok_or(
                "the pattern has an escape that XPath lacks; EXSLT's `test()` knows `\\b` and others",
            )?,
        };
        self.ranges += class.ranges().len();
        if self.ranges > MAX_RANGES {
            return Err("the pattern has too many classes of characters");
        }
        Ok(Escape::Class(class))
    }

    /// After its `\p`.
    fn property(&mut self) -> Result<ClassUnicode, Fault> {
        let fault = "`\\p` takes a category, as in `\\p{Lu}`, or a block, as in `\\p{IsGreek}`";
        let (name, rest) = self
            .rest
            .strip_prefix('{')
            .and_then(|rest| rest.split_once('}'))
            .ok_or(fault)?;
        self.rest = rest;
        classes::of_property(name).ok_or(fault)
    }

    fn range(&self, first: char, last: char) -> ClassUnicode {
        let class = ranges([(first, last)]);
        if self.ignores_case {
            classes::with_other_cases(class)
        } else {
            class
        }
    }

    fn nested<T>(&mut self, parse: fn(&mut Self) -> Result<T, Fault>) -> Result<T, Fault> {
        if self.nesting == MAX_NESTING {
            return Err("the pattern nests more than 100 levels deep");
        }
        self.nesting += 1;
        let parsed = parse(self);
        self.nesting -= 1;
        parsed
    }

    fn next(&mut self) -> Option<char> {
        let mut chars = self.rest.chars();
        let next = chars.next();
        self.rest = chars.as_str();
        next
    }

    fn eat(&mut self, token: &str) -> bool {
        let rest = self.rest.strip_prefix(token);
        self.rest = rest.unwrap_or(self.rest);
        rest.is_some()
    }
}

/// `^` under the flag `m`. Between characters, one of `\b` and `\B` always holds. Neither does
/// between a newline and the byte that [`Regex::haystack`](super::Regex::haystack) adds.
fn start_of_line() -> Hir {
    let boundaries = [Look::WordUnicode, Look::WordUnicodeNegate].map(Hir::look);
    Hir::concat(vec![
        Hir::look(Look::StartLF),
        Hir::alternation(boundaries.into()),
    ])
}
