//! Writing the messages of a COPY TO.

use bytes::{BufMut, Bytes, BytesMut};
use dunlin_proto::v1::Failure;
use dunlin_proto::values::Value;
use pgwire::messages::copy::{CopyData, CopyDone, CopyOutResponse};

use super::{Copy, SIGNATURE, Style};
use crate::pg::rows::{self, Field};
use crate::pg::socket::Socket;
use crate::pg::types::TextForm;

impl Copy {
    pub(super) fn formats(&self, columns: usize) -> (i8, i16, Vec<i16>) {
        let is_binary = self.style == Style::Binary;
        (is_binary.into(), columns as i16, vec![is_binary.into(); columns])
    }

    pub fn begin(&self, socket: &mut Socket, fields: &[Field]) {
        let (format, columns, formats) = self.formats(fields.len());
        socket.put(CopyOutResponse::new(format, columns, formats));
        if self.has_header && self.style != Style::Binary {
            let mut line = BytesMut::new();
            self.put_line(&mut line, fields.iter().map(|field| Some(field.name.as_bytes())));
            socket.put(CopyData::new(line.freeze()));
        }
    }

    /// Clients expect the binary format's header in the same message as the first row.
    pub fn put_rows(
        &self,
        out: &mut BytesMut,
        fields: &[Field],
        rows: &[u8],
        mut is_first: bool,
        form: &TextForm,
    ) -> Result<(), Failure> {
        rows::put_each(out, (b'd', fields.len()), rows, |out, row| {
            if self.style == Style::Binary {
                out.put_slice(&binary_header(std::mem::take(&mut is_first)));
                return rows::put_row(out, fields, &[1], row, form);
            }
            let text = |(field, &value): (&Field, &Value<'_>)| {
                let mut text = BytesMut::new();
                (value != Value::Null)
                    .then(|| field.put(&mut text, false, form, value).map(|()| text))
                    .transpose()
            };
            let texts: Vec<_> = fields.iter().zip(row).map(text).collect::<Result<_, _>>()?;
            self.put_line(out, texts.iter().map(Option::as_deref));
            Ok(())
        })
    }

    /// Writes rows that have no columns.
    pub fn put_empty(&self, out: &mut BytesMut, count: u32, is_first: bool) {
        for place in 0..count {
            let row = match self.style {
                Style::Binary => [binary_header(is_first && place == 0), vec![0; 2]].concat(),
                Style::Text | Style::Csv => vec![b'\n'],
            };
            out.put_u8(b'd');
            out.put_u32(4 + row.len() as u32);
            out.put_slice(&row);
        }
    }

    pub fn end(&self, socket: &mut Socket, had_no_rows: bool) {
        if self.style == Style::Binary {
            socket.put(CopyData::new(Bytes::from([binary_header(had_no_rows), vec![0xff; 2]].concat())));
        }
        socket.put(CopyDone::new());
    }

    pub(super) fn put_line<'a>(&self, out: &mut BytesMut, fields: impl Iterator<Item = Option<&'a [u8]>>) {
        for (place, field) in fields.enumerate() {
            out.put_bytes(self.delimiter, usize::from(place > 0));
            match field {
                None => out.put_slice(self.null.as_bytes()),
                Some(text) if self.style == Style::Csv => self.put_csv(out, text),
                Some(text) => text.iter().for_each(|&byte| {
                    match b"\n\r\t\\".iter().position(|special| *special == byte) {
                        Some(place) => out.put_slice(&[b'\\', b"nrt\\"[place]]),
                        None if byte == self.delimiter => out.put_slice(&[b'\\', byte]),
                        None => out.put_u8(byte),
                    }
                }),
            }
        }
        out.put_u8(b'\n');
    }

    fn put_csv(&self, out: &mut BytesMut, text: &[u8]) {
        let is_special = |byte: &u8| [self.delimiter, self.quote, b'\n', b'\r'].contains(byte);
        if !text.iter().any(is_special) && text != self.null.as_bytes() && text != b"\\." {
            return out.put_slice(text);
        }
        out.put_u8(self.quote);
        for &byte in text {
            out.put_bytes(self.escape, usize::from(byte == self.quote || byte == self.escape));
            out.put_u8(byte);
        }
        out.put_u8(self.quote);
    }
}

/// No flags, and no extension.
fn binary_header(is_due: bool) -> Vec<u8> {
    if is_due { [SIGNATURE, &[0; 8]].concat() } else { Vec::new() }
}
