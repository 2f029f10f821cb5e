//! The checker: is there one order of all transactions, in step with real time, that explains every read?

use std::collections::{BTreeMap, BTreeSet};

use crate::graph::Graph;
use crate::{Key, Lists, Outcome, Step, Transaction};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reads {
    Current,
    /// A transaction that only reads may see the past. That is all that a lease which ends early can cost.
    MayBeStale,
}

#[derive(Debug, thiserror::Error)]
pub enum Anomaly {
    #[error("an acknowledged write is lost: {value} is not in list {key:?}")]
    Lost { key: Key, value: u64 },
    #[error("list {key:?} has {value}, whose transaction was reported as failed")]
    Resurrected { key: Key, value: u64 },
    #[error("list {key:?} has {value} twice, or nobody appended it")]
    Spurious { key: Key, value: u64 },
    #[error("only part of a transaction took effect: {0}")]
    Torn(String),
    #[error("a client read {read:?} from list {key:?}, which does not lead to its last state {last:?}")]
    Diverged { key: Key, read: Vec<u64>, last: Vec<u64> },
    #[error("a transaction disagrees with its own writes: {0}")]
    Incoherent(String),
    #[error("no order of the transactions fits. Each of these has to come before the next:\n{0}")]
    Cycle(String),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub committed: usize,
    pub failed: usize,
    pub unknown_and_present: usize,
    pub unknown_and_absent: usize,
}

impl Transaction {
    fn appends(&self) -> impl Iterator<Item = (Key, u64)> {
        self.steps.iter().filter_map(|step| match step {
            Step::Append(key, value) => Some((*key, *value)),
            Step::Read(..) => None,
        })
    }
}

/// For each list, the transaction that made each item.
type Writers = BTreeMap<Key, Vec<usize>>;

pub(crate) fn check(transactions: &[Transaction], lists: &Lists, reads: Reads) -> Result<Counts, Anomaly> {
    let (writers, present, counts) = account_for_writes(transactions, lists)?;
    // Vertex `n + i` is the moment at which the `i`th transaction to end did so.
    let n = transactions.len();
    let mut graph = Graph::new(2 * n);
    for pair in writers.values().flat_map(|writers| writers.windows(2)) {
        graph.order(pair[0], pair[1], "appended before");
    }
    let mut ends = Vec::new();
    for (index, transaction) in transactions.iter().enumerate() {
        let is_acknowledged = transaction.outcome == Outcome::Committed;
        if is_acknowledged || present.contains(&index) {
            order_reads(&mut graph, index, transaction, lists, &writers)?;
        }
        ends.extend(is_acknowledged.then_some((transaction.ended, index)));
    }
    ends.sort_unstable();
    for (moment, &(_, index)) in ends.iter().enumerate() {
        graph.order(index, n + moment, "ended before the start of");
        graph.order(n + moment.saturating_sub(1), n + moment, "");
    }
    for (index, transaction) in transactions.iter().enumerate() {
        let earlier = ends.partition_point(|&(ended, _)| ended < transaction.began);
        if earlier > 0 && (reads == Reads::Current || transaction.appends().next().is_some()) {
            graph.order(n + earlier - 1, index, "");
        }
    }
    let Some(cycle) = graph.cycle() else { return Ok(counts) };
    let links = cycle.iter().filter(|(vertex, _)| *vertex < n);
    Err(Anomaly::Cycle(links.map(|(index, why)| format!("  {:?} {why}\n", transactions[*index])).collect()))
}

/// Also returns the transactions whose writes took effect.
fn account_for_writes(
    transactions: &[Transaction],
    lists: &Lists,
) -> Result<(Writers, BTreeSet<usize>, Counts), Anomaly> {
    let numbered = transactions.iter().enumerate();
    let mut unclaimed: BTreeMap<_, _> =
        numbered.flat_map(|(index, it)| it.appends().map(move |append| (append, index))).collect();
    let mut writers = Writers::new();
    for (&key, list) in lists {
        for &value in list {
            let writer = unclaimed.remove(&(key, value)).ok_or(Anomaly::Spurious { key, value })?;
            if transactions[writer].outcome == Outcome::Failed {
                return Err(Anomaly::Resurrected { key, value });
            }
            writers.entry(key).or_default().push(writer);
        }
    }
    let present: BTreeSet<usize> = writers.values().flatten().copied().collect();
    let mut counts = Counts::default();
    for (index, transaction) in transactions.iter().enumerate() {
        let absent = transaction.appends().find(|append| unclaimed.contains_key(append));
        *match (transaction.outcome, absent) {
            (Outcome::Committed, Some((key, value))) => return Err(Anomaly::Lost { key, value }),
            (_, Some(_)) if present.contains(&index) => {
                return Err(Anomaly::Torn(format!("{transaction:?}")));
            }
            (Outcome::Committed, None) => &mut counts.committed,
            (Outcome::Failed, _) => &mut counts.failed,
            (Outcome::Unknown, None) => &mut counts.unknown_and_present,
            (Outcome::Unknown, Some(_)) => &mut counts.unknown_and_absent,
        } += 1;
    }
    Ok((writers, present, counts))
}

fn order_reads(
    graph: &mut Graph,
    index: usize,
    transaction: &Transaction,
    lists: &Lists,
    writers: &Writers,
) -> Result<(), Anomaly> {
    let mut own = BTreeMap::<Key, Vec<u64>>::new();
    for step in &transaction.steps {
        match step {
            Step::Append(key, value) => own.entry(*key).or_default().push(*value),
            Step::Read(key, read) => {
                let last = lists.get(key).map_or(&[][..], Vec::as_slice);
                if !last.starts_with(read) {
                    return Err(Anomaly::Diverged { key: *key, read: read.clone(), last: last.to_vec() });
                }
                let (seen, unseen) = writers.get(key).map_or(&[][..], Vec::as_slice).split_at(read.len());
                let own = own.entry(*key).or_default();
                if !read.ends_with(own) || seen.iter().filter(|&&writer| writer == index).count() != own.len()
                {
                    return Err(Anomaly::Incoherent(format!("{transaction:?}")));
                }
                seen.last().inspect(|&&writer| graph.order(writer, index, "was read by"));
                unseen.first().inspect(|&&writer| graph.order(index, writer, "did not see"));
            }
        }
    }
    let is_in_order = |(key, own): (&Key, &Vec<u64>)| {
        lists.get(key).into_iter().flatten().filter(|value| own.contains(value)).eq(own)
    };
    own.iter().all(is_in_order).then_some(()).ok_or_else(|| Anomaly::Incoherent(format!("{transaction:?}")))
}
