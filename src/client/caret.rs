//! Pointing at the place in an XPath that an error is about.

use minview_protocol::Problem;
use unicode_width::UnicodeWidthStr;

/// How many characters are shown on each side of the place.
const CONTEXT: usize = 60;

/// The problem, with the query or target at fault below it, and a caret below that.
pub(super) fn point_at(mut problem: Problem, xpaths: &[impl AsRef<str>]) -> Problem {
    let xpath = problem
        .query
        .or(problem.operation)
        .and_then(|index| xpaths.get(index));
    if let Some((xpath, offset)) = xpath.zip(problem.offset) {
        problem.detail += &excerpt(xpath.as_ref(), offset);
    }
    problem
}

fn excerpt(xpath: &str, offset: usize) -> String {
    let start = offset.saturating_sub(CONTEXT);
    let mut rest = xpath
        .chars()
        .skip(start)
        .map(|c| if c.is_control() { ' ' } else { c });
    let before: String = (start > 0)
        .then_some('…')
        .into_iter()
        .chain(rest.by_ref().take(offset - start))
        .collect();
    let after: String = rest.by_ref().take(CONTEXT).collect();
    format!(
        "\n  {before}{after}{}\n  {}^",
        rest.next().map_or("", |_| "…"),
        " ".repeat(before.width())
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caret_counts_columns_and_not_characters() {
        assert_eq!(excerpt("//名前[\n", 5), "\n  //名前[ \n         ^");
    }

    #[test]
    fn a_long_query_is_cut_around_the_place() {
        let shown = excerpt(&format!("{0}?{0}", "a".repeat(500)), 500);
        let [_, text, caret] = shown.lines().collect::<Vec<_>>()[..] else {
            panic!("{shown}")
        };
        assert_eq!(text.chars().position(|c| c == '?'), caret.find('^'));
        assert_eq!(text.matches('…').count(), 2);
    }
}
