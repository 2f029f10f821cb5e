//! Splitting a COPY's data into rows, wherever its messages happen to cut it.

use bytes::Buf;
use dunlin_proto::sqlstate;
use dunlin_proto::transport::MAX_VALUE_BYTES;
use dunlin_proto::v1::Failure;

use super::{Copy, SIGNATURE, Style};
use crate::pg::dialect::unescape;

const MAX_FIELDS: usize = 2000;

/// `None` is NULL.
pub(super) type Row = Vec<Option<Vec<u8>>>;

pub(super) struct Decoder<'a> {
    copy: &'a Copy,
    /// The field so far or, in the binary format, all that has not been taken.
    pending: Vec<u8>,
    row: Row,
    row_bytes: usize,
    state: State,
    /// The length of `pending` when its last quote closed.
    quoted_bytes: Option<usize>,
    has_begun: bool,
    has_ended: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Plain,
    Quoted,
    /// The last byte was a backslash in the text format, or the escape inside quotes.
    Escaped,
}

fn malformed(message: &str) -> Failure {
    Failure::new(sqlstate::BAD_COPY_FILE_FORMAT, message)
}

impl<'a> Decoder<'a> {
    pub fn new(copy: &'a Copy) -> Self {
        Self {
            copy,
            pending: Vec::new(),
            row: Row::new(),
            row_bytes: 0,
            state: State::Plain,
            quoted_bytes: None,
            has_begun: false,
            has_ended: false,
        }
    }

    /// Adds the rows that `bytes` complete to `rows`, also those before an error.
    pub fn feed(&mut self, bytes: &[u8], rows: &mut Vec<Row>) -> Result<(), Failure> {
        if self.copy.style == Style::Binary {
            self.pending.extend_from_slice(bytes);
            self.take_binary(rows)?;
        } else {
            let mut rest = self.take_plain(bytes);
            while let Some((&byte, after)) = rest.split_first() {
                self.step(byte, rows);
                rest = self.take_plain(after);
            }
        }
        if self.row_bytes + self.pending.len() > MAX_VALUE_BYTES || self.row.len() > MAX_FIELDS {
            return Err(Failure::new(
                sqlstate::PROGRAM_LIMIT_EXCEEDED,
                "the row is too large; is a quote left open?",
            ));
        }
        Ok(())
    }

    pub fn finish(&mut self, rows: &mut Vec<Row>) -> Result<(), Failure> {
        let is_between_rows = self.pending.is_empty()
            && self.row.is_empty()
            && self.quoted_bytes.is_none()
            && self.state == State::Plain;
        if !is_between_rows && self.copy.style != Style::Binary {
            self.step(b'\n', rows);
        }
        match self.pending.is_empty() && self.state == State::Plain {
            true => Ok(()),
            false => Err(malformed("the data ends inside a row or a quoted field")),
        }
    }

    /// Adds the first bytes to the field for as long as they have no special meaning, and returns the rest.
    fn take_plain<'b>(&mut self, bytes: &'b [u8]) -> &'b [u8] {
        if !self.has_begun || self.has_ended || self.state == State::Escaped {
            return bytes;
        }
        let &Copy { delimiter, quote, escape, .. } = self.copy;
        let is_special = |&byte: &u8| {
            byte == delimiter || byte == b'\n' || byte == b'\\' || byte == quote || byte == escape
        };
        let (plain, rest) = bytes.split_at(bytes.iter().position(is_special).unwrap_or(bytes.len()));
        self.pending.extend_from_slice(plain);
        rest
    }

    fn step(&mut self, byte: u8, rows: &mut Vec<Row>) {
        let &Copy { style, delimiter, quote, escape, .. } = self.copy;
        let is_csv = style == Style::Csv;
        match self.state {
            _ if self.has_ended => {}
            State::Escaped if !is_csv || byte == quote || byte == escape => {
                self.pending.push(byte);
                self.state = if is_csv { State::Quoted } else { State::Plain };
            }
            // So the escape stood for itself: a plain character, or the closing quote.
            State::Escaped => {
                if escape == quote {
                    (self.state, self.quoted_bytes) = (State::Plain, Some(self.pending.len()));
                } else {
                    self.pending.push(escape);
                    self.state = State::Quoted;
                }
                self.step(byte, rows);
            }
            State::Quoted if byte == escape => self.state = State::Escaped,
            State::Quoted if byte == quote => {
                (self.state, self.quoted_bytes) = (State::Plain, Some(self.pending.len()))
            }
            State::Plain if byte == delimiter => self.end_field(),
            State::Plain if byte == b'\n' => self.end_line(rows),
            State::Plain if byte == quote && is_csv => (self.state, self.has_begun) = (State::Quoted, true),
            State::Plain | State::Quoted => {
                self.pending.push(byte);
                if byte == b'\\' && !is_csv {
                    self.state = State::Escaped;
                } else if !self.has_begun && self.pending == "\u{feff}".as_bytes() {
                    self.pending.clear();
                }
            }
        }
    }

    fn end_field(&mut self) {
        let field = std::mem::take(&mut self.pending);
        self.row_bytes += field.len();
        self.has_begun = true;
        self.row.push(match self.quoted_bytes.take() {
            None if field == self.copy.null.as_bytes() => None,
            _ if self.copy.style == Style::Csv || !field.contains(&b'\\') => Some(field),
            _ => Some(unescape(&field, false)),
        });
    }

    fn end_line(&mut self, rows: &mut Vec<Row>) {
        if self.pending.len() > self.quoted_bytes.unwrap_or(0) {
            self.pending.pop_if(|last| *last == b'\r');
        }
        self.has_ended = self.row.is_empty() && self.quoted_bytes.is_none() && self.pending == b"\\.";
        self.end_field();
        let next = Row::with_capacity(self.row.len());
        rows.extend(Some(std::mem::replace(&mut self.row, next)).filter(|_| !self.has_ended));
        self.row_bytes = 0;
    }

    fn take_binary(&mut self, rows: &mut Vec<Row>) -> Result<(), Failure> {
        let mut rest = &self.pending[..];
        if !self.has_begun {
            let Some(mut header) = rest.get(..SIGNATURE.len() + 8) else { return Ok(()) };
            header = header
                .strip_prefix(SIGNATURE)
                .ok_or_else(|| malformed("the data is not in COPY's binary format"))?;
            // After the flags comes the length of an extension, which is skipped.
            let Some(after) = rest.get(SIGNATURE.len() + 8 + header.get_u64() as u32 as usize..) else {
                return Ok(());
            };
            (rest, self.has_begun) = (after, true);
        }
        while !self.has_ended
            && let Some((row, after)) = binary_row(rest)
        {
            self.has_ended = row.is_none();
            rows.extend(row);
            rest = after;
        }
        let taken = self.pending.len() - rest.len();
        self.pending.drain(..taken);
        Ok(())
    }
}

/// `None` until all of it has come. The row is `None` for the trailer.
fn binary_row(mut bytes: &[u8]) -> Option<(Option<Row>, &[u8])> {
    let Ok(count) = u16::try_from(bytes.try_get_i16().ok()?) else { return Some((None, bytes)) };
    let mut field = || match usize::try_from(bytes.try_get_i32().ok()?) {
        Ok(length) => bytes.split_off(..length).map(Some),
        Err(_) => Some(None),
    };
    let fields: Vec<Option<&[u8]>> = (0..count).map(|_| field()).collect::<Option<_>>()?;
    Some((Some(fields.into_iter().map(|field| field.map(<[u8]>::to_vec)).collect()), bytes))
}
