//! Running a batch on a stream, a part of a result at a time or all at once.

use std::collections::VecDeque;

use dunlin_proto::v1::{Failure, Outcome};
use dunlin_proto::{sqlstate, values};

use super::bounds::Held;
use super::messages::*;
use super::stream::{self, Stream};

/// What a value takes in memory besides its bytes, and a step besides its rows.
const VALUE_BYTES: usize = size_of::<Value>();
const STEP_BYTES: usize = 256;

pub(super) struct Cursor {
    steps: VecDeque<BatchStep>,
    /// For each step that has begun, whether it succeeded, unless it was skipped.
    results: Vec<Option<bool>>,
    reading: Option<Reading>,
    /// About how much memory the entries so far have taken.
    bytes: usize,
}

#[derive(Clone, Copy)]
struct Reading {
    width: usize,
    wants_rows: bool,
    may_commit: bool,
    may_write: bool,
}

pub(super) fn too_large() -> Failure {
    Failure::new(
        sqlstate::PROGRAM_LIMIT_EXCEEDED,
        "this cell's responses are too large; use LIMIT or a cursor",
    )
}

impl Cursor {
    /// Every statement has its text.
    pub fn new(batch: Batch) -> Self {
        Self { steps: batch.steps.into(), results: Vec::new(), reading: None, bytes: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.steps.is_empty() && self.reading.is_none()
    }

    /// Whether a step that is still to come could open a transaction.
    pub fn may_begin(&self) -> bool {
        self.steps.iter().any(|step| stream::may_begin(step.stmt.sql.as_deref().unwrap_or_default()))
    }

    fn holds(&self, cond: &BatchCond, is_autocommit: bool) -> bool {
        let holds = |cond: &BatchCond| self.holds(cond, is_autocommit);
        match &cond.cond {
            Some(Cond::StepOk(step)) => self.results.get(*step as usize) == Some(&Some(true)),
            Some(Cond::StepError(step)) => self.results.get(*step as usize) == Some(&Some(false)),
            Some(Cond::Not(cond)) => !holds(cond),
            Some(Cond::And(list)) => list.conds.iter().all(holds),
            Some(Cond::Or(list)) => list.conds.iter().any(holds),
            Some(Cond::IsAutocommit(_)) => is_autocommit,
            None => false,
        }
    }

    /// The entries from one exchange with the node. There may be none before the end.
    pub async fn advance(&mut self, stream: &mut Stream) -> Vec<Entry> {
        self.advance_within(stream, false).await
    }

    /// With `is_over`, a step fails unless it has finished, and so may have committed. A ROLLBACK still runs.
    async fn advance_within(&mut self, stream: &mut Stream, is_over: bool) -> Vec<Entry> {
        let mut entries = Vec::new();
        let read = match self.reading.take() {
            Some(reading) if is_over => {
                stream.abandon(reading.may_write).await;
                Err(too_large())
            }
            Some(reading) => stream.fetch(reading.may_commit).await.map(|outcome| (outcome, reading)),
            None => {
                let Some(BatchStep { condition, stmt }) = self.steps.pop_front() else { return entries };
                let is_autocommit = stream.is_autocommit().await;
                let is_skipped = condition.is_some_and(|cond| !self.holds(&cond, is_autocommit));
                self.results.push(None);
                if is_skipped {
                    return entries;
                }
                let wants_rows = stmt.want_rows.unwrap_or(true);
                let may_write = stream::may_write(stmt.sql.as_deref().unwrap_or_default());
                let is_refused =
                    is_over && !stmt.sql.as_ref().is_some_and(|sql| sql.eq_ignore_ascii_case("rollback"));
                let begun = if is_refused { Err(too_large()) } else { stream.begin(stmt).await };
                begun.map(|(mut outcome, may_commit)| {
                    let cols: Vec<Col> = outcome.columns.drain(..).map(Into::into).collect();
                    self.bytes += cols.iter().map(|col| size_of::<Col>() + col.name.len()).sum::<usize>();
                    let reading = Reading { width: cols.len(), wants_rows, may_commit, may_write };
                    entries.push(Entry::StepBegin(StepBegin { step: self.results.len() as u32 - 1, cols }));
                    (outcome, reading)
                })
            }
        };
        let step = self.results.len() - 1;
        self.results[step] = Some(read.is_ok());
        self.bytes += STEP_BYTES;
        match read {
            Ok((outcome, reading)) => self.add_rows(&outcome, reading, &mut entries),
            Err(failure) => {
                let error = Error::from(failure);
                self.bytes += error.message.len();
                entries.push(Entry::StepError(StepError { step: step as u32, error }))
            }
        }
        entries
    }

    fn add_rows(&mut self, outcome: &Outcome, reading: Reading, entries: &mut Vec<Entry>) {
        if reading.wants_rows {
            let mut values = values::unpack(&outcome.rows).flatten().map(Value::from);
            entries.extend(
                (0..outcome.row_count)
                    .map(|_| Entry::Row(Row { values: values.by_ref().take(reading.width).collect() })),
            );
            self.bytes += outcome.rows.len() + outcome.row_count as usize * (reading.width + 1) * VALUE_BYTES;
        }
        match outcome.more {
            true => self.reading = Some(reading),
            false => entries.push(Entry::StepEnd(StepEnd {
                affected_row_count: outcome.changes,
                last_insert_rowid: Some(outcome.last_insert_rowid),
            })),
        }
    }

    /// Leaves the steps that remain.
    pub async fn close(self, stream: &mut Stream) {
        if self.reading.is_some() {
            stream.abandon(false).await;
        }
    }
}

impl Stream {
    pub async fn batch(&mut self, batch: Batch, held: &mut Held) -> BatchResult {
        let mut result = BatchResult { steps: batch.steps.len() as u32, ..BatchResult::default() };
        let (mut cursor, mut step, mut current) = (Cursor::new(batch), 0, StmtResult::default());
        while !cursor.is_done() {
            for entry in cursor.advance_within(self, held.is_over()).await {
                match entry {
                    Entry::StepBegin(begin) => {
                        (step, current) =
                            (begin.step, StmtResult { cols: begin.cols, ..StmtResult::default() })
                    }
                    Entry::Row(row) => current.rows.push(row),
                    Entry::StepEnd(StepEnd { affected_row_count, last_insert_rowid }) => {
                        result.step_results.insert(
                            step,
                            StmtResult {
                                affected_row_count,
                                last_insert_rowid,
                                ..std::mem::take(&mut current)
                            },
                        );
                    }
                    Entry::StepError(StepError { step, error }) => _ = result.step_errors.insert(step, error),
                }
            }
            held.add(std::mem::take(&mut cursor.bytes));
        }
        result
    }

    pub async fn execute(&mut self, stmt: Stmt, held: &mut Held) -> Result<StmtResult, Error> {
        let mut result = self.batch(Batch { steps: vec![BatchStep { condition: None, stmt }] }, held).await;
        result.step_results.remove(&0).ok_or_else(|| result.step_errors.remove(&0).unwrap_or_default())
    }
}
