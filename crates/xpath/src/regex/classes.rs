//! The sets of characters that XPath's escapes stand for.

use std::sync::LazyLock;

use ahash::AHashMap;
use minview_xml::{is_name_char, is_name_start};
use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, HirKind};

/// The general categories that XML Schema names.
const CATEGORIES: &str = "L Lu Ll Lt Lm Lo M Mn Mc Me N Nd Nl No P Pc Pd Ps Pe Pi Pf Po \
                          Z Zs Zl Zp S Sm Sc Sk So C Cc Cf Co Cn";

/// Each block by its name without spaces.
static BLOCKS: LazyLock<AHashMap<String, ClassUnicode>> = LazyLock::new(|| {
    // Every block starts at a multiple of 16.
    let starts = (0..=u32::from(char::MAX)).step_by(16);
    let mut blocks = AHashMap::new();
    for start in starts.filter_map(char::from_u32) {
        if let Some(block) = unicode_blocks::find_unicode_block(start)
            && block.start() == u32::from(start)
            && let Some(end) = char::from_u32(block.end())
        {
            blocks.insert(block.name().replace(' ', ""), ranges([(start, end)]));
        }
    }
    // No string holds a surrogate.
    for name in ["High", "HighPrivateUse", "Low"] {
        blocks.insert(format!("{name}Surrogates"), ClassUnicode::empty());
    }
    // XML Schema keeps the names that these had in earlier versions of Unicode.
    let private_use = [
        ('\u{E000}', '\u{F8FF}'),
        ('\u{F0000}', '\u{FFFFD}'),
        ('\u{100000}', '\u{10FFFD}'),
    ];
    let renamed = [
        ("Greek", ranges([('\u{370}', '\u{3FF}')])),
        ("CyrillicSupplementary", ranges([('\u{500}', '\u{52F}')])),
        (
            "CombiningMarksforSymbols",
            ranges([('\u{20D0}', '\u{20FF}')]),
        ),
        ("PrivateUse", ranges(private_use)),
    ];
    blocks.extend(renamed.map(|(name, class)| (name.to_owned(), class)));
    blocks
});

static NAME_STARTS: LazyLock<ClassUnicode> =
    LazyLock::new(|| passing(|c| c == ':' || is_name_start(c)));
static NAME_CHARS: LazyLock<ClassUnicode> =
    LazyLock::new(|| passing(|c| c == ':' || is_name_char(c)));

pub(super) fn ranges(ranges: impl IntoIterator<Item = (char, char)>) -> ClassUnicode {
    let range = |(first, last)| ClassUnicodeRange::new(first, last);
    ClassUnicode::new(ranges.into_iter().map(range))
}

pub(super) fn negated(class: ClassUnicode) -> ClassUnicode {
    // `negate` finds a gap between U+D7FF and U+E000, and fills it with both.
    let mut all = ranges([(char::MIN, char::MAX)]);
    all.difference(&class);
    all
}

/// `\s`, `\d`, `\w`, `\i` or `\c` by its letter. A capital stands for all other characters.
pub(super) fn of_letter(letter: char) -> Option<ClassUnicode> {
    let class = match letter.to_ascii_lowercase() {
        's' => ranges([('\t', '\n'), ('\r', '\r'), (' ', ' ')]),
        'd' => parsed(r"\p{Nd}")?,
        'w' => parsed(r"[^\p{P}\p{Z}\p{C}]")?,
        'i' => NAME_STARTS.clone(),
        'c' => NAME_CHARS.clone(),
        _ => return None,
    };
    Some(if letter.is_ascii_uppercase() {
        negated(class)
    } else {
        class
    })
}

/// `\p{name}`, where the name is a category such as `Lu` or a block such as `IsGreek`.
pub(super) fn of_property(name: &str) -> Option<ClassUnicode> {
    if let Some(block) = name.strip_prefix("Is") {
        return BLOCKS.get(block).cloned();
    }
    CATEGORIES.split(' ').find(|known| *known == name)?;
    parsed(&format!(r"\p{{gc={name}}}"))
}

/// Adds each character that has the same lower case, or the same upper case, as one of the class.
pub(super) fn with_other_cases(mut class: ClassUnicode) -> ClassUnicode {
    class.case_fold_simple();
    // Unicode's folding leaves out the dotless ı, though its upper case is I.
    let letters_i = ranges([('I', 'I'), ('i', 'i'), ('ı', 'ı')]);
    let mut common = letters_i.clone();
    common.intersect(&class);
    if !common.ranges().is_empty() {
        class.union(&letters_i);
    }
    class
}

/// A class in the engine's own syntax.
fn parsed(syntax: &str) -> Option<ClassUnicode> {
    match regex_syntax::parse(syntax).ok()?.into_kind() {
        HirKind::Class(Class::Unicode(class)) => Some(class),
        // A class of one character, such as `Zl`.
        HirKind::Literal(only) => Some(ranges(
            str::from_utf8(&only.0).ok()?.chars().map(|c| (c, c)),
        )),
        _ => None,
    }
}

fn passing(test: fn(char) -> bool) -> ClassUnicode {
    let mut runs: Vec<(char, char)> = Vec::new();
    for c in (char::MIN..=char::MAX).filter(|&c| test(c)) {
        match runs.last_mut() {
            Some((_, last)) if u32::from(*last) + 1 == u32::from(c) => *last = c,
            _ => runs.push((c, c)),
        }
    }
    ranges(runs)
}
