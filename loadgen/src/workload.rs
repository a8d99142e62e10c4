//! Query sets: from a file, or seeded with a chosen overlap.

use fastrand::Rng;

/// The queries of a file: one a line, without blank lines and those that start with `#`.
pub fn query_lines(text: &str) -> Vec<String> {
    text.lines()
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .map(Into::into)
        .collect()
}

/// Windows on a value of the auction site's items, people and auctions. About the share `overlap`,
/// from 0 to 1, of their answers' bytes repeats an earlier answer.
pub fn windows(count: usize, overlap: f64, seed: u64) -> Vec<String> {
    const COLLECTIONS: [(&str, &str); 3] = [
        ("/site/regions/*/item", "@price"),
        ("//person", "@rating"),
        ("/site/open_auctions/open_auction", "current"),
    ];
    /// How much of each value's range the windows cover together.
    const SPAN: f64 = 600.0;
    let mut rng = Rng::with_seed(seed);
    let mut queries = Vec::new();
    for (index, (path, value)) in COLLECTIONS.into_iter().enumerate() {
        let count = (count + COLLECTIONS.len() - 1 - index) / COLLECTIONS.len();
        let width = (SPAN / (count as f64 * (1.0 - overlap))).min(SPAN);
        let start = f64::from(rng.u16(..400));
        let step = (SPAN - width) / (count.max(2) - 1) as f64;
        queries.extend((0..count).map(|number| {
            let low = start + step * number as f64;
            format!(
                "{path}[{value} >= {low:.2} and {value} < {:.2}]",
                low + width
            )
        }));
    }
    rng.shuffle(&mut queries);
    queries
}

/// A number below `count`, where n is drawn about in proportion to 1 / (n + 1).
pub(crate) fn zipf(rng: &mut Rng, count: usize) -> usize {
    (((count + 1) as f64).powf(rng.f64()) as usize).clamp(1, count) - 1
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mirror::Mirror;

    #[test]
    fn the_overlap_is_as_asked() {
        let site = Mirror::new(crate::auction::generate(2_000_000, 1).as_bytes()).unwrap();
        for (overlap, tolerance) in [(0.0, 0.0), (0.33, 0.05), (0.8, 0.05)] {
            let queries = windows(24, overlap, 3);
            let minimum = |queries: &[String]| {
                site.minimum(&minview_protocol::wire::QueryRequest::new(queries))
                    .unwrap()
            };
            let repeated =
                1.0 - minimum(&queries) as f64 / queries.chunks(1).map(minimum).sum::<u64>() as f64;
            assert!(
                (repeated - overlap).abs() <= tolerance,
                "{repeated} for {overlap}"
            );
        }
    }
}
