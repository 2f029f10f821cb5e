//! COPY FROM into a Postgres cell, whose node reads the fields and takes many rows at a time.

use dunlin_proto::sqlstate;
use dunlin_proto::v1::{Column, Execute, Failure, FailureField, op};
use futures::future::OptionFuture;
use pgwire::messages::response::CommandComplete;

use super::Copy;
use super::decode::{Decoder, Row};
use super::transfer::SLICE_BYTES;
use crate::pg::postgres;
use crate::pg::respond::{Halt, Responder};

/// About this much of the client's data goes to the node at a time.
const OPERATION_BYTES: usize = 128 << 10;
/// The field of an error that says where it arose.
const WHERE: u8 = b'W';

/// The rows that have yet to be sent.
struct Batch<'a> {
    copy: &'a Copy,
    decoder: Decoder<'a>,
    /// The client's data that has not been decoded.
    data: Vec<u8>,
    columns: Vec<Column>,
    /// The COPY statement, before its arguments are filled in.
    statement: Execute,
    args: Vec<u8>,
    /// The number of the first line in `args`.
    first_line: u64,
    /// Lines so far, with the header and those in `args`.
    lines: u64,
    /// The rows that the node has written, which are fewer if a trigger leaves some out.
    written: u64,
}

impl Batch<'_> {
    fn add(&mut self, row: &Row) -> Result<(), Failure> {
        if self.copy.has_header && self.lines == 0 {
            (self.lines, self.first_line) = (1, 2);
            return Ok(());
        }
        if row.len() != self.columns.len() {
            let message = match self.columns.get(row.len()) {
                Some(column) => format!("missing data for column \"{}\"", column.name),
                None => "extra data after last expected column".into(),
            };
            return Err(Failure::new(sqlstate::BAD_COPY_FILE_FORMAT, message));
        }
        for field in row {
            postgres::pack_raw(field.as_deref(), self.copy.is_binary(), &mut self.args);
        }
        self.lines += 1;
        Ok(())
    }

    /// The rows before a malformed one are added too.
    fn decode(&mut self, is_last: bool) -> Result<(), Failure> {
        let (data, mut rows) = (std::mem::take(&mut self.data), Vec::new());
        for slice in data.chunks(SLICE_BYTES).map(Some).chain(is_last.then_some(None)) {
            let decoded = match slice {
                Some(slice) => self.decoder.feed(slice, &mut rows),
                None => self.decoder.finish(&mut rows),
            };
            let added = rows.drain(..).try_for_each(|row| self.add(&row)).and(decoded);
            added.map_err(|failure| at_line(self.copy, self.lines + 1, failure))?;
        }
        Ok(())
    }

    /// Takes the rows as a statement, with the number of its first line.
    fn take(&mut self) -> (Execute, u64) {
        let execute = Execute { args: std::mem::take(&mut self.args).into(), ..self.statement.clone() };
        (execute, std::mem::replace(&mut self.first_line, self.lines + 1))
    }
}

/// `dunlin cell import` reads the number back.
fn at_line(copy: &Copy, line: u64, mut failure: Failure) -> Failure {
    let text = format!("COPY {}, line {line}", copy.table);
    failure.fields.retain(|field| field.code != u32::from(WHERE));
    failure.fields.push(FailureField { code: WHERE.into(), text });
    failure
}

impl Responder<'_> {
    /// It must be called inside a transaction.
    pub async fn copy_in_raw(
        &mut self,
        copy: &Copy,
        statement: Execute,
        columns: Vec<Column>,
    ) -> Result<(), Halt> {
        self.begin_copy_in(copy.formats(columns.len())).await?;
        let (decoder, data, args) = (Decoder::new(copy), Vec::new(), Vec::new());
        let mut batch =
            Batch { copy, decoder, data, columns, statement, args, first_line: 1, lines: 0, written: 0 };
        while let Some(data) = self.receive_data().await? {
            for slice in data.chunks(SLICE_BYTES) {
                batch.data.extend_from_slice(slice);
                if batch.data.len() >= OPERATION_BYTES {
                    self.advance(&mut batch, false).await?;
                }
            }
        }
        self.advance(&mut batch, true).await?;
        // An operation without rows tells the node that the statement has ended.
        self.send_rows_of(copy, batch.take()).await?;
        self.socket.put(CommandComplete::new(format!("COPY {}", batch.written)));
        Ok(())
    }

    /// Decodes the data that has come, while the node writes the rows before it.
    async fn advance(&mut self, batch: &mut Batch<'_>, is_last: bool) -> Result<(), Halt> {
        let (copy, earlier) = (batch.copy, (!batch.args.is_empty()).then(|| batch.take()));
        let (sent, decoded) = tokio::join!(biased; OptionFuture::from(earlier.map(|rows| self.send_rows_of(copy, rows))), async {
            // This lets the link send the request first.
            dunlin_proto::threads::yield_now().await;
            batch.decode(is_last)
        });
        batch.written += sent.transpose()?.unwrap_or(0);
        // The rows before a malformed one are sent too, so that the client hears of the first line that is wrong.
        if (is_last || decoded.is_err()) && !batch.args.is_empty() {
            batch.written += self.send_rows_of(copy, batch.take()).await?;
        }
        Ok(decoded?)
    }

    /// Returns how many rows the node has written.
    async fn send_rows_of(
        &mut self,
        copy: &Copy,
        (execute, first_line): (Execute, u64),
    ) -> Result<u64, Halt> {
        let kind = self.settings.applied_to(op::Kind::Execute(execute));
        match self.call_one(Some(kind), false).await {
            Err(Halt::Failed(failure)) => Err(Halt::Failed(
                match postgres::field(&failure, WHERE).and_then(|row| row.parse::<u32>().ok()) {
                    Some(row) => at_line(copy, first_line + u64::from(row), failure),
                    None => failure,
                },
            )),
            result => result.map(|outcome| outcome.changes),
        }
    }
}
