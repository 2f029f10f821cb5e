//! The shape of a CSV: its delimiter, its header, and the rows below that.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Context, ensure};
use csv::StringRecord;

use super::Layout;

/// The delimiters that are tried, in order of preference.
const DELIMITERS: [u8; 4] = *b",;\t|";
const SAMPLE_ROWS: usize = 200;
const MAX_ROW_BYTES: u64 = 64 << 20;
/// Put after the text, which has no NUL of its own, to show whether it ends inside quotes.
const END: &[u8] = b"\n\0\n";

pub(super) struct Row {
    pub line: u64,
    /// Where it is in the text.
    pub bytes: Range<u64>,
    pub fields: Vec<String>,
}

pub(super) struct Sheet<'a> {
    pub text: &'a File,
    pub delimiter: u8,
    /// Zero if there is none.
    pub header_line: u64,
    /// One for each column. Empty where the header gives none.
    pub names: Vec<String>,
    /// The header has a space after each delimiter, so that such a space is no part of a value.
    is_spaced: bool,
    /// The user has not said where the header is, and so may not have looked at the file.
    pub is_guessed: bool,
}

fn is_blank(field: &str) -> bool {
    field.trim().is_empty()
}

impl Row {
    /// Without the blank fields at its end.
    fn width(&self) -> usize {
        self.fields.iter().rposition(|field| !is_blank(field)).map_or(0, |last| last + 1)
    }

    pub fn is_a_total(&self) -> bool {
        let label = self
            .fields
            .iter()
            .map(|field| field.trim().trim_end_matches(':').to_lowercase())
            .find(|field| !field.is_empty());
        label.is_some_and(|label| ["total", "totals", "grand total", "sum"].contains(&&*label))
    }

    /// Excel's way to name the delimiter.
    fn declared_delimiter(&self) -> Option<u8> {
        match self.fields.join(",").as_bytes() {
            &[b's', b'e', b'p', b'=', delimiter] => Some(delimiter),
            _ => None,
        }
    }
}

/// All that are not blank.
fn records(mut text: &File, delimiter: u8) -> anyhow::Result<impl Iterator<Item = anyhow::Result<Row>>> {
    text.rewind()?;
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter).terminator(csv::Terminator::Any(b'\n'));
    let (mut reader, mut record) = (builder.from_reader(text.chain(END).take(0)), StringRecord::new());
    let mut next = move || {
        reader.get_mut().set_limit(MAX_ROW_BYTES);
        if !reader.read_record(&mut record)? || record.as_slice() == "\0" && record.len() == 1 {
            return Ok(None);
        }
        let is_closed = reader.get_ref().limit() > 0 && !record.as_slice().contains('\0');
        let line =
            reader.position().line() - u64::from(is_closed) - record.as_slice().matches('\n').count() as u64;
        ensure!(is_closed, "line {line}: a quote is left open, or the row is over 64 MiB");
        let mut fields: Vec<String> = record.iter().map(str::to_owned).collect();
        if let Some(last) = fields.last_mut().filter(|last| last.ends_with('\r')) {
            last.pop();
        }
        let bytes = record.position().map_or(0, csv::Position::byte)..reader.position().byte();
        Ok(Some(Row { line, bytes, fields }))
    };
    Ok(std::iter::from_fn(move || next().transpose())
        .filter(|row| !row.as_ref().is_ok_and(|row| row.width() == 0)))
}

fn sample(text: &File, delimiter: u8) -> anyhow::Result<Vec<Row>> {
    Ok(records(text, delimiter)?.map_while(Result::ok).take(SAMPLE_ROWS).collect())
}

/// How many of the rows have the most usual number of fields, and that number.
fn usual_length(rows: &[Row]) -> (usize, usize) {
    let mut counts = BTreeMap::new();
    rows.iter().for_each(|row| *counts.entry(row.fields.len()).or_insert(0) += 1);
    counts.into_iter().map(|(length, count)| (count, length)).max().unwrap_or_default()
}

fn find_delimiter(text: &File) -> anyhow::Result<u8> {
    if let Some(declared) = sample(text, b',')?.first().and_then(Row::declared_delimiter) {
        return Ok(declared);
    }
    let mut best = ((0, 0), b',');
    for delimiter in DELIMITERS {
        let score = usual_length(&sample(text, delimiter)?);
        if score.1 > 1 && score > best.0 {
            best = (score, delimiter);
        }
    }
    Ok(best.1)
}

impl<'a> Sheet<'a> {
    pub fn open(text: &'a File, layout: Layout) -> anyhow::Result<Self> {
        let delimiter = layout.delimiter.map_or_else(|| find_delimiter(text), Ok)?;
        let mut sample = sample(text, delimiter)?;
        sample.retain(|row| row.declared_delimiter().is_none());
        let width = sample
            .iter()
            .filter(|row| row.fields.len() == usual_length(&sample).1)
            .map(Row::width)
            .max()
            .unwrap_or(0);
        let header = match layout.header_line {
            Some(0) => {
                return Ok(Self {
                    text,
                    delimiter,
                    header_line: 0,
                    names: vec![String::new(); width],
                    is_spaced: false,
                    is_guessed: false,
                });
            }
            Some(line) => {
                let found =
                    records(text, delimiter)?.find(|row| row.as_ref().map_or(true, |row| row.line == line));
                found.with_context(|| format!("no row begins on line {line}"))??
            }
            None => {
                records(text, delimiter)?.next().transpose()?;
                // A title, or a note such as "Exported, today", fills only the start of its row.
                let header =
                    sample.into_iter().find(|row| 2 * row.width() > width).context("it has no header")?;
                let datum = header.fields.iter().find(|name| {
                    name.trim().starts_with(|c: char| c.is_ascii_digit())
                        && !name.contains(char::is_alphabetic)
                });
                ensure!(
                    datum.is_none(),
                    "line {0} has {1}, which looks like data; pass --header-line {0} if it is the header, or 0 if there is none",
                    header.line,
                    datum.map_or("", |datum| datum.trim())
                );
                // The first may have none, as an index written by pandas does.
                let gap = header.fields[1..header.width()].iter().position(|name| is_blank(name));
                ensure!(
                    gap.is_none(),
                    "line {} has no name for column {}; pass --header-line with the header's line",
                    header.line,
                    gap.unwrap_or(0) + 2
                );
                header
            }
        };
        let names =
            header.fields.iter().take(width.max(header.width())).map(|name| name.trim().to_owned()).collect();
        let is_spaced = header.fields[1..].iter().all(|name| name.starts_with(' '));
        Ok(Self {
            text,
            delimiter,
            header_line: header.line,
            names,
            is_spaced,
            is_guessed: layout.header_line.is_none(),
        })
    }

    /// For each field of a row, whether it is in quotes. The CSV reader does not tell that.
    pub fn quoted(&self, row: &Row) -> anyhow::Result<Vec<bool>> {
        // The last row may end with a line break that the text does not have.
        let mut bytes = vec![0; (row.bytes.end - row.bytes.start) as usize];
        let read = self.text.read_at(&mut bytes, row.bytes.start)?;
        let (mut fields, mut is_at_start, mut is_inside) = (Vec::new(), true, false);
        for &byte in bytes[..read].iter().skip_while(|byte| **byte == b'\n') {
            fields.extend(is_at_start.then_some(byte == b'"'));
            is_inside ^= byte == b'"' && fields.last() == Some(&true);
            is_at_start = byte == self.delimiter && !is_inside;
        }
        Ok(fields)
    }

    /// Each has a field for every column.
    pub fn rows(&self) -> anyhow::Result<impl Iterator<Item = anyhow::Result<Row>>> {
        let below = records(self.text, self.delimiter)?.skip_while(|row| {
            row.as_ref().is_ok_and(|row| row.line <= self.header_line || row.declared_delimiter().is_some())
        });
        Ok(below.map(|row| {
            let (mut row, width) = (row?, self.names.len());
            row.fields
                .iter_mut()
                .skip(1)
                .filter(|field| self.is_spaced && field.starts_with(' '))
                .for_each(|field| _ = field.remove(0));
            ensure!(
                (row.width()..=row.fields.len()).contains(&width),
                "line {} has {} fields, but the header on line {} has {width}",
                row.line,
                row.fields.len(),
                self.header_line
            );
            Ok(row)
        }))
    }
}
