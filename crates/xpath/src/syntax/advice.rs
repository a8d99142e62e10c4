//! What to write in place of later XPath, and of functions that are not here.

use minview_xml::{is_name_char, is_space};

use super::Function;

/// Names of functions, and the nearest thing that works.
const FUNCTIONS: &[(&str, &str)] = &[
    ("if", "use predicates, as in `a[test] | b[not(test)]`"),
    ("exists", "use `boolean(nodes)`"),
    ("empty", "use `not(nodes)`"),
    ("data", "use `string()` or `number()`"),
    ("head", "use `(nodes)[1]`"),
    (
        "tail subsequence remove",
        "use a predicate on `position()`, as in `(nodes)[position() > 1]`",
    ),
    ("distinct-values", "use a table with `group`"),
    ("sort reverse", "use a table with `sort`"),
    ("index-of", "use `count(preceding-sibling::*) + 1`"),
    (
        "tokenize analyze-string contains-token",
        "use `matches()`, `replace()` or `substring-before()`",
    ),
    ("compare codepoint-equal deep-equal", "use `=`"),
    (
        "round-half-to-even format-number format-integer",
        "use `round()`",
    ),
    ("node-name", "use `name()`"),
    ("root", "use `/`"),
    (
        "doc document collection",
        "name the documents in the request, as in `\"docs\": \"shop/**\"`",
    ),
    (
        "current now current-date current-time current-dateTime",
        "pass the value as a variable",
    ),
    (
        "date dateTime year-from-date month-from-date day-from-date",
        "use `substring()` and `translate()` on its text",
    ),
    ("integer int decimal double float", "use `number()`"),
    ("element", "use `*`"),
    ("attribute", "use `@*`"),
    ("match", "use `matches()`"),
    ("trim", "use `normalize-space()`"),
    ("join", "use `string-join()`"),
    ("length", "use `string-length()` or `count()`"),
    ("lower", "use `lower-case()`"),
    ("upper", "use `upper-case()`"),
    (
        "test",
        "bind its prefix to `http://exslt.org/regular-expressions`, or use `matches()`",
    ),
];

/// Operators and keywords of XPath 2.0 and later, and the nearest thing that works.
const SYNTAX: &[(&str, &str)] = &[
    ("eq", "use `=`"),
    ("ne", "use `!=`"),
    ("lt", "use `<`"),
    ("le", "use `<=`"),
    ("gt", "use `>`"),
    ("ge", "use `>=`"),
    ("is", "use `count(a | b) = 1`"),
    ("to", "use `position() >= a and position() <= b`"),
    ("idiv", "use `floor(a div b)`"),
    ("union", "use `|`"),
    ("intersect", "use `a[count(. | b) = count(b)]`"),
    ("except", "use a predicate, as in `*[not(self::b)]`"),
    ("instance treat", "use a test such as `self::text()`"),
    ("cast castable", "use `number()`, `string()` or `boolean()`"),
    (
        "for",
        "use a table, which evaluates its columns for each node",
    ),
    ("let", "pass the value as a variable"),
    ("some", "use a predicate, as in `nodes[test]`"),
    ("every", "use `not(nodes[not(test)])`"),
    ("||", "use `concat()`"),
    ("=>", "pass the value as the first argument"),
    ("<< >>", "use the axes `following` and `preceding`"),
    ("!", "use `/`, or a table"),
    ("(:", "leave the comment out"),
    ("*:", "use `*[local-name() = 'name']`, or bind a prefix"),
    ("Q{", "bind a prefix in `namespaces`"),
    (
        "() ,",
        "use `|` for nodes, and a list as a variable for values",
    ),
];

/// The message for a call of `name`, which is no function here.
pub(super) fn for_function(name: &str) -> String {
    let local = name.rsplit(':').next().unwrap_or(name);
    let advice = match find(FUNCTIONS, |known| known == local) {
        Some((_, advice)) if name == "if" => return later_syntax(name, advice),
        Some((_, advice)) => advice.into(),
        None => {
            let likeness = |function: &Function| strsim::jaro_winkler(function.name(), local);
            let nearest = Function::ALL
                .iter()
                .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
            format!("the nearest is `{}()`", nearest.map_or("", |f| f.name()))
        }
    };
    format!("XPath 1.0 has no function `{name}`, and minview adds none of that name; {advice}")
}

/// The message for a query that stops making sense between `before` and `rest`, if later XPath
/// explains that.
pub(super) fn for_syntax(before: &str, rest: &str) -> Option<String> {
    let is_exponent = before.ends_with(|c: char| c.is_ascii_digit())
        && rest.starts_with(['e', 'E'])
        && rest[1..].starts_with(|c: char| c.is_ascii_digit() || c == '-' || c == '+');
    if is_exponent {
        return Some(later_syntax("1e3", "write the number out"));
    }
    let word = rest.split(|c| !is_name_char(c)).next();
    let keyword = before
        .trim_end_matches(is_space)
        .rsplit(|c| !is_name_char(c))
        .next()
        .filter(|_| rest.starts_with('$'));
    let is_here = |token: &str| {
        if token.chars().all(is_name_char) {
            return word == Some(token) || keyword == Some(token);
        }
        // The first of two signs may have been read as XPath 1.0.
        let (first, second) = token.split_at(1);
        rest.starts_with(token)
            || !second.is_empty() && before.ends_with(first) && rest.starts_with(second)
    };
    find(SYNTAX, is_here).map(|(token, advice)| later_syntax(token, advice))
}

fn later_syntax(token: &str, advice: &str) -> String {
    format!("`{token}` is XPath 2.0 or later, and queries are XPath 1.0; {advice}")
}

fn find(
    table: &[(&'static str, &'static str)],
    test: impl Fn(&str) -> bool,
) -> Option<(&'static str, &'static str)> {
    table
        .iter()
        .find_map(|&(names, advice)| Some((names.split(' ').find(|name| test(name))?, advice)))
}
