//! The lines of a PostgreSQL script that are not SQL: the rows after a `COPY ... FROM stdin`, and psql's commands.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::pin::pin;

use anyhow::ensure;
use bytes::Bytes;
use dunlin_proto::Dialect;
use dunlin_sql::lexer::{split_in, tokens_in};
use futures::SinkExt;
use tokio_postgres::Client;

use super::READ_BYTES;
use crate::Progress;

/// Whether a text is a whole `COPY` whose rows follow it.
fn is_copy(text: &str) -> bool {
    let mut words = tokens_in(Dialect::Postgres, text);
    words.next().is_some_and(|verb| verb.is("copy"))
        && words.any(|word| word.is("stdin"))
        && words.skip_while(|word| word.text != ";").count() == 1
}

/// Whether a text ends between two statements, and outside every string and comment.
fn is_between_statements(text: &str) -> bool {
    let closed = format!("{text};");
    let mut last_two = [None; 2];
    tokens_in(Dialect::Postgres, &closed).for_each(|token| last_two = [last_two[1], Some(token)]);
    last_two[1].is_some_and(|last| last.start == text.len())
        && last_two[0].is_none_or(|before| before.text == ";")
}

/// Looks at each line that is added to a text. Lines inside a long string can look like commands, so this remembers
/// enough not to read the whole text again for each of them.
#[derive(Default)]
pub(super) struct Search {
    /// Where the last statement that it has seen begins.
    statement: usize,
    /// The text does not end between statements here, and so cannot until it has another semicolon.
    unfinished: Option<usize>,
}

impl Search {
    /// If the last line, which begins at `start`, is a command or ends a `COPY`, returns where that begins.
    pub fn aside(&mut self, text: &str, start: usize) -> Option<usize> {
        let line = &text[start..];
        if line.starts_with('\\') {
            let may_have_ended =
                self.unfinished.replace(start).is_none_or(|from| text[from..start].contains(';'));
            if !may_have_ended {
                return None;
            } else if is_between_statements(&text[self.statement..start]) {
                return Some(start);
            }
        } else if !is_copy(line) && !line.trim_end().ends_with("FROM stdin;") {
            return None;
        }
        let last = split_in(Dialect::Postgres, &text[self.statement..]).last()?;
        self.statement = last.as_ptr().addr() - text.as_ptr().addr();
        is_copy(&text[self.statement..]).then_some(self.statement)
    }
}

/// Reads past the rows of the `COPY` on this line. Returns where they are in the file, and how many lines they have with their end.
pub(super) fn skip_rows(input: &mut BufReader<&File>, line: usize) -> anyhow::Result<(Range<u64>, usize)> {
    let (start, mut head) = (input.stream_position()?, Vec::new());
    let (mut end, mut lines) = (start, 0);
    loop {
        head.clear();
        let read = input.by_ref().take(4).read_until(b'\n', &mut head)?;
        ensure!(read > 0, "line {line}: the rows of this COPY do not end with \\.; is the file cut short?");
        lines += 1;
        if matches!(&head[..], b"\\." | b"\\.\n" | b"\\.\r\n") {
            return Ok((start..end, lines));
        }
        end += (read + if head.ends_with(b"\n") { 0 } else { input.skip_until(b'\n')? }) as u64;
    }
}

/// Reads a part of the file in pieces, each with its offset. This leaves the file's own position alone.
fn chunks(file: &File, part: Range<u64>) -> impl Iterator<Item = std::io::Result<(u64, Vec<u8>)>> {
    part.clone().step_by(READ_BYTES).map(move |start| {
        let mut chunk = vec![0; (part.end - start).min(READ_BYTES as u64) as usize];
        file.read_exact_at(&mut chunk, start).map(|()| (start, chunk))
    })
}

/// Where the row with this number begins, counted from 0, or the end if there are fewer.
pub(crate) fn offset_of(file: &File, rows: &Range<u64>, number: usize) -> anyhow::Result<u64> {
    let Some(mut left) = number.checked_sub(1) else { return Ok(rows.start) };
    for chunk in chunks(file, rows.clone()) {
        let (start, chunk) = chunk?;
        for (place, _) in chunk.iter().enumerate().filter(|(_, byte)| **byte == b'\n') {
            let Some(fewer) = left.checked_sub(1) else { return Ok(start + place as u64 + 1) };
            left = fewer;
        }
    }
    Ok(rows.end)
}

/// Runs a `COPY` with these bytes of the file. The cell's refusal is returned as the driver gives it.
pub(crate) async fn send(
    client: &Client,
    copy: &str,
    (file, rows): (&File, Range<u64>),
    progress: Progress<'_>,
) -> anyhow::Result<()> {
    let (mut sink, total) = (pin!(client.copy_in(copy).await?), file.metadata()?.len());
    for chunk in chunks(file, rows) {
        let (start, chunk) = chunk?;
        sink.send(Bytes::from(chunk)).await?;
        progress("Running", start, total);
    }
    Ok(sink.finish().await.map(drop)?)
}
