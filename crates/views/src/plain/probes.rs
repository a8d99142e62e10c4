//! `count()` probes that settle a group's questions before any copy is fetched.
//!
//! Say the view has 100 nodes, and the question is which have a parent `a`. The first probe counts
//! 30. If the count among the first 30 is also 30, the first 30 copies pass and the others fail.
//! Otherwise each stretch that is still mixed is cut again. Where verdicts alternate too often, the
//! query is fetched on its own instead.
//!
//! **Why it is sound.** A stretch is settled only when its count is none or all of it, which leaves
//! one verdict for each node. Copies come in document order, as positions count. The request for
//! the copies repeats the counts as a [guard](Tally::still_holds), so a write in between makes it
//! come back short rather than wrong.
//!
//! Tajima and Fukui fetch each class of nodes as a view of its own (section 5.2), which loses
//! document order. That is done here only where the client gives order up: see
//! [`Prober::find_classes`].

use ahash::AHashMap;
use minview_xpath::{Comparison, Expr, Function};

use super::link::{Link, PlainOrigin, portable};
use super::rules::Question;
use crate::logic::{and, not};

/// Probes may cost this many bytes, a few times the view's text, and a few more bytes for each node
/// of the view.
const BASE_BUDGET: usize = 32 << 10;
const COPIES_OF_VIEW: usize = 4;
const BUDGET_PER_NODE: usize = 24;
const LARGE_FAMILY: usize = 8;
/// A test that changes its verdict in more places than this is taken to alternate all along.
const MAX_MIXED_STRETCHES: usize = 6;

/// The questions that could not be settled within the budget.
pub(super) type Unsettled = Vec<usize>;

/// What is known of one question: among the first so many of its nodes, how many pass. It starts
/// with none of none.
pub(super) struct Tally(Vec<(usize, usize)>);

impl Tally {
    fn mixed_stretches(&self) -> impl Iterator<Item = (usize, usize, usize)> {
        let stretches = self
            .0
            .windows(2)
            .map(|pair| (pair[0].0, pair[1].0, pair[1].1.wrapping_sub(pair[0].1)));
        stretches.filter(|&(from, to, passing)| passing != 0 && passing != to - from)
    }

    pub(super) fn is_settled(&self) -> bool {
        self.mixed_stretches().next().is_none()
    }

    /// The ends of the runs of equal verdicts, each with the verdict and the count up to there.
    fn runs(&self) -> Vec<(usize, bool, usize)> {
        let mut runs: Vec<_> = self
            .0
            .windows(2)
            .rev()
            .map(|pair| (pair[1].0, pair[1].1 > pair[0].1, pair[1].1))
            .collect();
        runs.dedup_by_key(|(_, verdict, _)| *verdict);
        runs.reverse();
        runs
    }

    /// The verdict on each node, once it is settled.
    pub(super) fn verdicts(&self) -> impl Iterator<Item = bool> {
        self.0
            .windows(2)
            .flat_map(|pair| std::iter::repeat_n(pair[1].1 > pair[0].1, pair[1].0 - pair[0].0))
    }

    /// True at the origin just as long as the verdicts are right.
    pub(super) fn still_holds(&self, question: &Question) -> Expr {
        // The copies themselves show whether a question has come to matter.
        if self.0.last().is_none_or(|(size, _)| *size == 0) {
            return Expr::boolean(true);
        }
        let equals = |count: Expr, expected: usize| {
            count.compare(Comparison::Equal, Expr::number(expected as f64))
        };
        let size = equals(
            count(question.nodes()),
            self.0.last().map_or(0, |(size, _)| *size),
        );
        let runs = self
            .runs()
            .into_iter()
            .map(|(end, _, passing)| equals(passing_among_first(question, end), passing));
        and([size].into_iter().chain(runs))
    }
}

/// The copies that get the same verdict on every question that was split on.
pub(super) struct Class {
    pub(super) nodes: Expr,
    pub(super) size: usize,
    /// The questions that were split on and are true of it.
    pub(super) passes: Vec<usize>,
}

pub(super) struct Prober<'a, O> {
    link: Link<'a, O>,
    questions: &'a [Question],
    budget: usize,
    /// The number of nodes in the view.
    pub(super) size: usize,
    pub(super) tallies: Vec<Tally>,
}

impl<'a, O: PlainOrigin> Prober<'a, O> {
    /// Counts the view, and for each question how many of its nodes pass. That settles most.
    pub(super) async fn start(
        link: Link<'a, O>,
        view: &Expr,
        questions: &'a [Question],
    ) -> Result<Option<Self>, O::Error> {
        let budget = BASE_BUDGET + COPIES_OF_VIEW * portable(view).len();
        let mut prober = Self {
            link,
            questions,
            budget,
            size: 0,
            tallies: Vec::new(),
        };
        let Some(open) = prober.worth_asking().await? else {
            return Ok(None);
        };
        let asked = open.iter().map(|&index| &questions[index]);
        let each = asked.flat_map(|question| {
            [
                question.nodes(),
                question.nodes().filtered(question.test.clone()),
            ]
        });
        let Some(counts) = prober
            .ask([view.clone()].into_iter().chain(each).map(count))
            .await?
        else {
            return Ok(None);
        };
        prober.size = counts[0];
        prober.budget += prober
            .size
            .saturating_mul(BUDGET_PER_NODE)
            .min(usize::MAX / 2);
        prober.tallies = questions.iter().map(|_| Tally(vec![(0, 0)])).collect();
        for (index, pair) in open.into_iter().zip(counts[1..].chunks(2)) {
            prober.tallies[index].0.push((pair[0], pair[1]));
        }
        Ok(Some(prober))
    }

    /// Each probe repeats the view, so a large family of questions is first tried as one. Most have
    /// no nodes at all.
    async fn worth_asking(&mut self) -> Result<Option<Vec<usize>>, O::Error> {
        let questions = self.questions;
        let mut known = AHashMap::new();
        let mut families = Vec::<Vec<usize>>::new();
        for (index, question) in questions.iter().enumerate() {
            let family = *known.entry(question.family()).or_insert(families.len());
            families.resize_with(known.len(), Vec::new);
            families[family].push(index);
        }
        let (large, small): (Vec<_>, Vec<_>) = families
            .into_iter()
            .partition(|family| family.len() >= LARGE_FAMILY);
        let probes: Vec<Expr> = large
            .iter()
            .map(|family| count(questions[family[0]].family_nodes()))
            .collect();
        let Some(counts) = self.ask(probes).await? else {
            return Ok(None);
        };
        let with_nodes = large
            .into_iter()
            .zip(counts)
            .filter(|(_, count)| *count > 0)
            .map(|(family, _)| family);
        Ok(Some(with_nodes.chain(small).flatten().collect()))
    }

    /// Finds where each verdict changes, by counting up to cuts in the stretches that are still
    /// mixed.
    pub(super) async fn find_runs(&mut self) -> Result<Unsettled, O::Error> {
        loop {
            let hopeless =
                self.those(|tally| tally.mixed_stretches().count() > MAX_MIXED_STRETCHES);
            if !hopeless.is_empty() {
                return Ok(hopeless);
            }
            let mut cuts = Vec::new();
            for (question, tally) in self.tallies.iter().enumerate() {
                for (from, to, passing) in tally.mixed_stretches() {
                    // The first two cuts end the search if those that pass are all at one end.
                    let guesses = [
                        from.saturating_add(passing),
                        to.saturating_sub(passing),
                        from.midpoint(to),
                    ];
                    cuts.extend(
                        guesses
                            .into_iter()
                            .filter(|cut| (from + 1..to).contains(cut))
                            .map(|cut| (question, cut)),
                    );
                }
            }
            cuts.sort_unstable();
            cuts.dedup();
            let questions = self.questions;
            let probes: Vec<Expr> = cuts
                .iter()
                .map(|&(question, cut)| passing_among_first(&questions[question], cut))
                .collect();
            let Some(counts) = self.ask(probes).await?.filter(|counts| !counts.is_empty()) else {
                return Ok(self.those(|tally| !tally.is_settled()));
            };
            for ((question, cut), passing) in cuts.into_iter().zip(counts) {
                let known = &mut self.tallies[question].0;
                known.insert(
                    known.partition_point(|(earlier, _)| *earlier < cut),
                    (cut, passing),
                );
            }
        }
    }

    /// Splits `view` on one open question at a time, and keeps only the classes that have nodes.
    pub(super) async fn find_classes(
        &mut self,
        view: &Expr,
    ) -> Result<Result<Vec<Class>, Unsettled>, O::Error> {
        let mut classes = vec![Class {
            nodes: view.clone(),
            size: self.size,
            passes: Vec::new(),
        }];
        let open = self.those(|tally| !tally.is_settled());
        for (done, &index) in open.iter().enumerate() {
            let question = &self.questions[index];
            let test = and([question.matters.clone(), question.test.clone()]);
            let probes: Vec<Expr> = classes
                .iter()
                .map(|class| count(class.nodes.clone().filtered(test.clone())))
                .collect();
            let Some(counts) = self.ask(probes).await? else {
                return Ok(Err(open[done..].to_vec()));
            };
            let mut failing = Vec::new();
            for (class, passing) in classes
                .iter_mut()
                .zip(counts)
                .filter(|(_, passing)| *passing > 0)
            {
                if passing < class.size {
                    let nodes = class.nodes.clone().filtered(not(test.clone()));
                    failing.push(Class {
                        nodes,
                        size: class.size - passing,
                        passes: class.passes.clone(),
                    });
                    class.nodes = class.nodes.clone().filtered(test.clone());
                    class.size = passing;
                }
                class.passes.push(index);
            }
            classes.extend(failing);
        }
        Ok(Ok(classes))
    }

    fn those(&self, test: impl Fn(&Tally) -> bool) -> Unsettled {
        (0..self.tallies.len())
            .filter(|&question| test(&self.tallies[question]))
            .collect()
    }

    /// `None` if the probes would go past the budget.
    async fn ask(
        &mut self,
        probes: impl IntoIterator<Item = Expr>,
    ) -> Result<Option<Vec<usize>>, O::Error> {
        let Some(probes) = self.afford(probes) else {
            return Ok(None);
        };
        self.link.integers(&probes).await.map(Some)
    }

    fn afford(&mut self, probes: impl IntoIterator<Item = Expr>) -> Option<Vec<Expr>> {
        let pay = |probe| {
            self.budget = self.budget.checked_sub(portable(&probe).len())?;
            Some(probe)
        };
        probes.into_iter().map(pay).collect()
    }
}

fn count(nodes: Expr) -> Expr {
    nodes.pass_to(Function::Count)
}

fn passing_among_first(question: &Question, first: usize) -> Expr {
    let early = Expr::Call(Function::Position, Vec::new())
        .compare(Comparison::LessOrEqual, Expr::number(first as f64));
    count(
        question
            .nodes()
            .filtered(early)
            .filtered(question.test.clone()),
    )
}
