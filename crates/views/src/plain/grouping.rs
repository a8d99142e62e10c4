//! Which queries share a view. Those that cannot overlap are planned apart, and so are groups past
//! the budget.

use ahash::AHashMap;
use minview_pattern::Pattern;

use super::Explained;
use super::link::portable;
use super::member::Member;
use super::rules::Rules;
use super::view::View;

/// Finding overlaps is quadratic in this.
const MAX_QUERIES: usize = 1024;
/// Planning a group tests each step of each query against each shape of path. Past this many tests
/// it is halved.
const MAX_TESTS: usize = 12_000;

pub(super) struct Group {
    pub(super) queries: Vec<usize>,
    pub(super) view: View,
    pub(super) rules: Rules,
}

impl Group {
    pub(super) fn explain(&self) -> Explained {
        Explained {
            view: portable(&self.view.nodes()),
            rebuilds: self.rules.explain(),
        }
    }
}

/// Each query in a group of its own. Those that even so cannot be rebuilt are added to `direct`.
pub(super) fn apart(members: Vec<Member>, direct: &mut Vec<usize>) -> Vec<Group> {
    plan(
        members.into_iter().map(|member| vec![member]).collect(),
        direct,
    )
}

/// Queries that may overlap in one group.
pub(super) fn together(mut members: Vec<Member>, direct: &mut Vec<usize>) -> Vec<Group> {
    // Halves of a sorted list keep similar queries together.
    members.sort_by_cached_key(|member| member.targets[0].skeleton().to_string());
    let mut sets = Vec::new();
    while !members.is_empty() {
        let rest = members.split_off(members.len().min(MAX_QUERIES));
        sets.extend(overlapping(std::mem::replace(&mut members, rest)));
    }
    plan(sets, direct)
}

fn plan(mut sets: Vec<Vec<Member>>, direct: &mut Vec<usize>) -> Vec<Group> {
    let mut groups = Vec::new();
    sets.reverse();
    while let Some(mut members) = sets.pop() {
        let steps: usize = members
            .iter()
            .flat_map(|member| &member.patterns)
            .map(|pattern| pattern.nodes.len())
            .sum();
        if members.len() > 1 && steps * shapes(&members).0.len() > MAX_TESTS {
            sets.push(members.split_off(members.len() / 2));
            sets.push(members);
            continue;
        }
        let view = View::new(members.iter().flat_map(|member| &member.targets));
        match Rules::new(&members, &view) {
            Ok(rules) => groups.push(Group {
                queries: members.iter().map(|member| member.query).collect(),
                view,
                rules,
            }),
            Err(unfit) if members.len() == 1 => direct.extend(unfit),
            Err(unfit) => {
                sets.extend(
                    members
                        .extract_if(.., |member| unfit.contains(&member.query))
                        .map(|member| vec![member]),
                );
                sets.extend(overlapping(members));
            }
        }
    }
    groups
}

/// The distinct skeletons of the targets, and for each member the indexes of its own.
fn shapes(members: &[Member]) -> (Vec<Pattern>, Vec<Vec<usize>>) {
    let mut shapes = Vec::new();
    let mut known = AHashMap::new();
    let mut index = |target: &Pattern| {
        *known.entry(target.skeleton()).or_insert_with_key(|shape| {
            shapes.push(shape.clone());
            shapes.len() - 1
        })
    };
    let own = members
        .iter()
        .map(|member| member.targets.iter().map(&mut index).collect())
        .collect();
    (shapes, own)
}

/// The connected components of "may overlap".
fn overlapping(members: Vec<Member>) -> Vec<Vec<Member>> {
    let (shapes, own) = shapes(&members);
    let mut component: Vec<usize> = (0..shapes.len()).collect();
    let unite = |component: &mut [usize], a: usize, b: usize| {
        let from = component[a].max(component[b]);
        let to = component[a].min(component[b]);
        if from != to {
            component
                .iter_mut()
                .filter(|id| **id == from)
                .for_each(|id| *id = to);
        }
    };
    own.iter()
        .flat_map(|own| own.windows(2))
        .for_each(|pair| unite(&mut component, pair[0], pair[1]));
    for a in 0..shapes.len() {
        for b in 0..a {
            if component[a] != component[b]
                && (shapes.len() > 2 * MAX_QUERIES || shapes[a].overlap(&shapes[b]).any())
            {
                unite(&mut component, a, b);
            }
        }
    }
    let mut sets: Vec<Vec<Member>> = shapes.iter().map(|_| Vec::new()).collect();
    members
        .into_iter()
        .zip(own)
        .for_each(|(member, own)| sets[component[own[0]]].push(member));
    sets.retain(|set| !set.is_empty());
    sets
}
