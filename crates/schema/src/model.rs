//! Content models: the automaton that checks a list of children, and what holds of every list that
//! passes.

use ahash::AHashMap;
use fixedbitset::FixedBitSet;

use crate::dtd::TypeId;

/// A regular expression over element types. The reader bounds its depth.
#[derive(Debug)]
pub(crate) struct Particle {
    pub(crate) term: Term,
    pub(crate) is_optional: bool,
    pub(crate) repeats: bool,
}

#[derive(Debug)]
pub(crate) enum Term {
    Name(TypeId),
    Sequence(Vec<Particle>),
    Choice(Vec<Particle>),
}

/// The most sets of types that [`Particle::allows`] can look for at once.
pub(crate) const MAX_NEEDS: usize = 4;

/// A set of subsets of the needs: bit `s` is set where some list meets just the needs in `s`.
type Ways = u16;

impl Particle {
    /// Whether some list of children has a type from each of `needs`, and none from `avoided`.
    pub(crate) fn allows(&self, needs: &[FixedBitSet], avoided: &FixedBitSet) -> bool {
        self.ways(needs, avoided) >> ((1 << needs.len()) - 1) & 1 == 1
    }

    fn ways(&self, needs: &[FixedBitSet], avoided: &FixedBitSet) -> Ways {
        let subsets =
            |ways: Ways| (0..1 << needs.len()).filter(move |subset| ways >> subset & 1 == 1);
        let both = |a, b| {
            subsets(a)
                .flat_map(|a| subsets(b).map(move |b| 1 << (a | b)))
                .fold(0, |all, one| all | one)
        };
        let mut ways = match &self.term {
            Term::Name(id) if avoided.contains(*id) => 0,
            Term::Name(id) => {
                1 << needs
                    .iter()
                    .rfold(0, |met, need| met << 1 | usize::from(need.contains(*id)))
            }
            Term::Sequence(parts) => parts
                .iter()
                .map(|part| part.ways(needs, avoided))
                .fold(1, both),
            Term::Choice(parts) => parts
                .iter()
                .fold(0, |all, part| all | part.ways(needs, avoided)),
        };
        for _ in 0..if self.repeats { MAX_NEEDS.ilog2() } else { 0 } {
            ways = both(ways, ways);
        }
        ways | Ways::from(self.is_optional)
    }

    /// Adds to `found` every type that it mentions.
    pub(crate) fn mentions(&self, found: &mut FixedBitSet) {
        match &self.term {
            Term::Name(id) => found.insert(*id),
            Term::Sequence(parts) | Term::Choice(parts) => {
                parts.iter().for_each(|part| part.mentions(found))
            }
        }
    }

    /// Adds to `found` the types that can come after one of `from`, or before. It says whether it
    /// mentions one.
    pub(crate) fn beyond(
        &self,
        from: &FixedBitSet,
        is_after: bool,
        found: &mut FixedBitSet,
    ) -> bool {
        let mut is_passed = false;
        match &self.term {
            Term::Name(id) => is_passed = from.contains(*id),
            Term::Choice(parts) => parts
                .iter()
                .for_each(|part| is_passed |= part.beyond(from, is_after, found)),
            Term::Sequence(parts) => {
                for at in 0..parts.len() {
                    let part = &parts[if is_after { at } else { parts.len() - 1 - at }];
                    if is_passed {
                        part.mentions(found)
                    } else {
                        is_passed = part.beyond(from, is_after, found)
                    }
                }
            }
        }
        if is_passed && self.repeats {
            self.mentions(found);
        }
        is_passed
    }

    pub(crate) fn spell<'a>(&self, name: &impl Fn(TypeId) -> &'a str) -> String {
        let group = |parts: &[Self], separator| {
            format!(
                "({})",
                parts
                    .iter()
                    .map(|part| part.spell(name))
                    .collect::<Vec<_>>()
                    .join(separator)
            )
        };
        let term = match &self.term {
            Term::Name(id) => name(*id).into(),
            Term::Sequence(parts) => group(parts, ", "),
            Term::Choice(parts) => group(parts, " | "),
        };
        term + [["", "+"], ["?", "*"]][usize::from(self.is_optional)][usize::from(self.repeats)]
    }
}

/// Glushkov's automaton: a state for each name in the model, and state 0 to start from.
#[derive(Debug, Default)]
pub(crate) struct Automaton {
    /// The states that read each type.
    states: AHashMap<TypeId, Vec<usize>>,
    follow: Vec<FixedBitSet>,
    last: FixedBitSet,
}

/// The states that a particle can start and end in, and whether it can be empty.
struct Ends {
    first: FixedBitSet,
    last: FixedBitSet,
    may_be_empty: bool,
}

impl Automaton {
    pub(crate) fn new(particle: &Particle) -> Self {
        let mut automaton = Self {
            follow: vec![FixedBitSet::new()],
            ..Self::default()
        };
        let Ends {
            first,
            mut last,
            may_be_empty,
        } = automaton.add(particle);
        automaton.follow[0] = first;
        last.extend(may_be_empty.then_some(0));
        Self { last, ..automaton }
    }

    /// The states after a child of type `id`. There are none if it may not stand there.
    pub(crate) fn step(&self, from: &[usize], id: TypeId) -> impl Iterator<Item = usize> {
        let states = self.states.get(&id).into_iter().flatten().copied();
        states.filter(move |&next| from.iter().any(|&state| self.follow[state].contains(next)))
    }

    /// The state after a child of this type, if it is the same whatever came before.
    pub(crate) fn sure_state(&self, id: TypeId) -> Option<usize> {
        if let [only] = self.states.get(&id)?[..] {
            Some(only)
        } else {
            None
        }
    }

    pub(crate) fn may_end(&self, states: &[usize]) -> bool {
        states.iter().any(|&state| self.last.contains(state))
    }

    /// The types that may come next.
    pub(crate) fn expected(&self, from: &[usize]) -> Vec<TypeId> {
        let mut types: Vec<TypeId> = self
            .states
            .keys()
            .copied()
            .filter(|&id| self.step(from, id).next().is_some())
            .collect();
        types.sort_unstable();
        types
    }

    fn add(&mut self, particle: &Particle) -> Ends {
        let mut ends = Ends {
            first: FixedBitSet::new(),
            last: FixedBitSet::new(),
            may_be_empty: false,
        };
        match &particle.term {
            Term::Name(id) => {
                self.states.entry(*id).or_default().push(self.follow.len());
                ends.first.grow_and_insert(self.follow.len());
                ends.last = ends.first.clone();
                self.follow.push(FixedBitSet::new());
            }
            Term::Choice(parts) => {
                for part in parts.iter().map(|part| self.add(part)) {
                    ends.first.union_with(&part.first);
                    ends.last.union_with(&part.last);
                    ends.may_be_empty |= part.may_be_empty;
                }
            }
            Term::Sequence(parts) => {
                ends.may_be_empty = true;
                for part in parts {
                    let mut part = self.add(part);
                    self.link(&ends.last, &part.first);
                    if ends.may_be_empty {
                        ends.first.union_with(&part.first);
                    }
                    if part.may_be_empty {
                        part.last.union_with(&ends.last);
                    }
                    ends.last = part.last;
                    ends.may_be_empty = ends.may_be_empty && part.may_be_empty;
                }
            }
        }
        if particle.repeats {
            self.link(&ends.last, &ends.first);
        }
        ends.may_be_empty |= particle.is_optional;
        ends
    }

    fn link(&mut self, from: &FixedBitSet, to: &FixedBitSet) {
        from.ones()
            .for_each(|state| self.follow[state].union_with(to));
    }
}
