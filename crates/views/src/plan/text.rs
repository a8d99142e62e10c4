//! Planning for answers that are only sent on as text, whose copies need not be parsed.

use minview_xml::{Decoder, Garbled, PathSet, Unparsed};

use super::{CachePlan, Source};
use crate::extract::{Copies, Reply, Request, Selection};
use crate::{Cache, Query};

/// Beside other views, smaller copies are parsed at once. The next miss would have to do it.
const LEAST_BESIDE_OTHERS: usize = 8 << 10;

impl Cache {
    /// The same as [`Self::plan_with_paths`], but the answers may be
    /// [slices](minview_xpath::Nodes::Sliced) of the origin's reply.
    pub fn plan_for_text(&self, queries: &[Query]) -> CachePlan {
        let mut plan = self.plan_with_paths(queries);
        let needs_nodes = |source| {
            matches!(
                source,
                Source::Refresh(_) | Source::Views { awaits: true, .. }
            )
        };
        let wanted = plan.wanted().count();
        if (1..=self.room_for_unparsed()).contains(&wanted) && !plan.sources().any(needs_nodes) {
            let is_first = self.views().len() == 0;
            plan.least_unparsed = if is_first { 0 } else { LEAST_BESIDE_OTHERS };
        }
        plan
    }
}

impl CachePlan {
    /// Reads the reply to one of its requests. `earlier` is the selections of the reply before.
    pub fn read_reply(
        &self,
        request: &Request,
        body: &[u8],
        earlier: &[Selection],
    ) -> Result<Reply<Copies>, Garbled> {
        request.decode_with(&mut Decoder::new(body), earlier, |input, all| {
            let sets: Vec<&PathSet> = all.iter().filter_map(Selection::paths).collect();
            let has_holes = || {
                sets.iter()
                    .any(|set| !set.overlap(&request.held).is_empty())
            };
            if body.len() >= self.least_unparsed
                && (request.held.is_empty() || !has_holes())
                && let Some((unparsed, slices)) = Unparsed::skim(&sets, &mut input.clone())
            {
                return Ok(Copies::Unparsed(unparsed, slices));
            }
            request
                .parse_copies(input, all, &self.excerpt)
                .map(Copies::Parsed)
        })
    }
}
