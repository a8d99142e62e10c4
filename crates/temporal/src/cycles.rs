//! Type iii: a thing lies inside itself at some time.
//!
//! Only things can form a cycle, so the graph has an edge from each to the nearest below it. Edges
//! that are on no cycle even with time left aside are dropped first, which mostly leaves none.

use std::collections::BTreeMap;

use ahash::{AHashMap, AHashSet};

use crate::time::{Interval, Time};
use crate::tree::Temporal;

#[derive(Clone, Copy)]
struct Edge<'a> {
    above: &'a str,
    below: &'a str,
    /// The element of `below`.
    element: usize,
    interval: Interval,
}

impl Temporal {
    /// For each cycle, its last element in the document, and when it is closed.
    pub(crate) fn cycles(&self) -> Vec<(usize, Interval)> {
        let edges = trimmed(self.edges());
        let mut times: Vec<Time> = edges
            .iter()
            .flat_map(|edge| [edge.interval.start, edge.interval.end])
            .collect();
        times.sort_unstable();
        times.dedup();
        let mut found = BTreeMap::<usize, Vec<Interval>>::new();
        for pair in times.windows(2) {
            let mut left: Vec<Edge<'_>> = edges
                .iter()
                .filter(|edge| edge.interval.has(pair[0]))
                .copied()
                .collect();
            loop {
                left = trimmed(left);
                let Some(element) = last_on_a_cycle(&left) else {
                    break;
                };
                found.entry(element).or_default().push(Interval {
                    start: pair[0],
                    end: pair[1],
                });
                left.retain(|edge| edge.element != element);
            }
        }
        let joined = |(element, all)| {
            Interval::joined(all)
                .into_iter()
                .map(move |interval| (element, interval))
        };
        found.into_iter().flat_map(joined).collect()
    }

    fn edges(&self) -> Vec<Edge<'_>> {
        // For each element, the nearest thing above it, and when the way from there is whole.
        let mut ways: Vec<Option<(&str, Interval)>> = vec![None; self.elements.len()];
        let mut edges = Vec::new();
        for (index, element) in self.present() {
            let way = element
                .parent
                .and_then(|parent| match &self.elements[parent].identifier {
                    Some(above) => Some((above.as_str(), element.interval)),
                    None => ways[parent]
                        .map(|(above, interval)| (above, interval.and(element.interval))),
                });
            ways[index] = way.filter(|(_, interval)| !interval.is_empty());
            if let (Some((above, interval)), Some(below)) = (ways[index], &element.identifier) {
                edges.push(Edge {
                    above,
                    below,
                    element: index,
                    interval,
                });
            }
        }
        edges
    }
}

/// Without the edges from things that no cycle leads to. Every thing that is left has an edge into
/// it.
fn trimmed(mut edges: Vec<Edge<'_>>) -> Vec<Edge<'_>> {
    let mut incoming = AHashMap::<&str, usize>::new();
    let mut outgoing = AHashMap::<&str, Vec<&str>>::new();
    for edge in &edges {
        *incoming.entry(edge.below).or_default() += 1;
        outgoing.entry(edge.above).or_default().push(edge.below);
    }
    let mut free: Vec<&str> = outgoing
        .keys()
        .filter(|thing| !incoming.contains_key(*thing))
        .copied()
        .collect();
    while let Some(thing) = free.pop() {
        for below in outgoing.remove(thing).unwrap_or_default() {
            if *incoming
                .entry(below)
                .and_modify(|count| *count -= 1)
                .or_default()
                == 0
            {
                free.push(below);
            }
        }
    }
    edges.retain(|edge| outgoing.contains_key(edge.above));
    edges
}

/// Going up from any of the [`trimmed`] edges must come round.
fn last_on_a_cycle(edges: &[Edge<'_>]) -> Option<usize> {
    let into: AHashMap<&str, &Edge<'_>> = edges.iter().map(|edge| (edge.below, edge)).collect();
    let way_up = |start| std::iter::successors(into.get(start), |edge| into.get(edge.above));
    let mut seen = AHashSet::new();
    let first = way_up(edges.first()?.below).find(|edge| !seen.insert(edge.element))?;
    let others = way_up(first.above).take_while(|edge| edge.element != first.element);
    others.map(|edge| edge.element).chain([first.element]).max()
}
