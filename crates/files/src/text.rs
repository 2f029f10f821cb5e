//! Text as editors and spreadsheets save it, made into UTF-8 with line feeds.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::FileExt;

use anyhow::{Context, bail, ensure};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::Progress;

const CHUNK_BYTES: usize = 64 << 10;

/// Returns a temporary file, at its start. `label` names the encoding of a file that does not mark its own. A
/// legacy code page cannot be told from another, so none is guessed.
pub fn decode(input: impl Read, label: Option<&str>) -> anyhow::Result<File> {
    to_temporary(input, label, &|_| {})
}

/// Like [`decode`], but a file that needs no change is only read through, and is returned itself.
pub(crate) fn decode_file(
    mut file: File,
    label: Option<&str>,
    progress: Progress<'_>,
) -> anyhow::Result<File> {
    let (total, mut head) = (file.metadata()?.len(), [0; 3]);
    let show = |done| progress("Reading", done, total);
    let is_plain =
        file.read_exact_at(&mut head, 0).is_ok() && !head.contains(&0) && Encoding::for_bom(&head).is_none();
    if label.is_some() || !is_plain {
        return to_temporary(file, label, &show);
    }
    let breaks = transcode(&file, None, std::io::sink(), &show)?;
    file.rewind()?;
    Ok(breaks.normalize(file)?)
}

fn to_temporary(input: impl Read, label: Option<&str>, show: &dyn Fn(u64)) -> anyhow::Result<File> {
    let mut out = tempfile::tempfile()?;
    let breaks = transcode(input, label, &out, show)?;
    out.rewind()?;
    Ok(breaks.normalize(out)?)
}

/// Writes the text as UTF-8, and counts its line breaks. `show` gets the number of bytes read so far.
fn transcode(
    mut input: impl Read,
    label: Option<&str>,
    mut out: impl Write,
    show: &dyn Fn(u64),
) -> anyhow::Result<Breaks> {
    let mut head = Vec::new();
    input.by_ref().take(4).read_to_end(&mut head)?;
    let encoding = match (&head[..], label) {
        ([0xff, 0xfe, 0, 0] | [0, 0, ..], _) => bail!("it is not text, or is UTF-32; save it as UTF-8"),
        (_, Some(label)) => Encoding::for_label(label.as_bytes())
            .with_context(|| format!("there is no encoding named {label}"))?,
        ([_, 0, ..], _) => UTF_16LE,
        ([0, ..], _) => UTF_16BE,
        _ => UTF_8,
    };
    let mut input = BufReader::with_capacity(CHUNK_BYTES, head.chain(input));
    // The decoder is driven by hand because `encoding_rs_io` turns malformed input into U+FFFD, which a valid file may
    // also contain.
    let (mut decoder, mut text) = (encoding.new_decoder(), String::with_capacity(CHUNK_BYTES));
    let (mut done, mut breaks) = (0, Breaks::default());
    loop {
        let bytes = input.fill_buf()?;
        let is_last = bytes.is_empty();
        let (result, read) = decoder.decode_to_string_without_replacement(bytes, &mut text, is_last);
        input.consume(read);
        done += read as u64;
        show(done);
        let sound = text.split('\0').next().unwrap_or_default();
        breaks.count_all(sound);
        let line = 1 + breaks.feeds.max(breaks.returns);
        ensure!(
            sound.len() == text.len(),
            "line {line} has a NUL byte, so this is neither text nor a SQLite database"
        );
        ensure!(
            !matches!(result, DecoderResult::Malformed(..)),
            "line {line} is not {}; name its encoding, as with --encoding windows-1252",
            decoder.encoding().name()
        );
        out.write_all(text.as_bytes())?;
        text.clear();
        if is_last {
            return Ok(breaks);
        }
    }
}

#[derive(Default)]
struct Breaks {
    feeds: u64,
    returns: u64,
    pairs: u64,
    last: u8,
    first_break: Option<u8>,
}

impl Breaks {
    /// Most text has no carriage return, and can be counted many bytes at a time.
    fn count_all(&mut self, text: &str) {
        match text.as_bytes().last() {
            Some(&last) if self.first_break.is_some() && self.last != b'\r' && !text.contains('\r') => {
                self.feeds += text.bytes().filter(|byte| *byte == b'\n').count() as u64;
                self.last = last;
            }
            _ => text.bytes().for_each(|byte| self.count(byte)),
        }
    }

    fn count(&mut self, byte: u8) {
        self.feeds += u64::from(byte == b'\n');
        self.returns += u64::from(byte == b'\r');
        self.pairs += u64::from([self.last, byte] == *b"\r\n");
        self.last = byte;
        self.first_break = self.first_break.or(b"\r\n".contains(&byte).then_some(byte));
    }

    /// Where some lines end in a bare line feed, a carriage return may be data, and stays.
    fn normalize(&self, file: File) -> std::io::Result<File> {
        let has_bare_returns =
            self.first_break == Some(b'\r') && self.pairs == 0 && self.returns > self.feeds;
        if !has_bare_returns && (self.returns == 0 || self.pairs < self.feeds) {
            return Ok(file);
        }
        let mut out = BufWriter::new(tempfile::tempfile()?);
        let mut bytes = BufReader::new(file).bytes().peekable();
        while let Some(byte) = bytes.next() {
            match byte? {
                b'\r' if has_bare_returns => out.write_all(b"\n")?,
                b'\r' if matches!(bytes.peek(), Some(Ok(b'\n'))) => {}
                byte => out.write_all(&[byte])?,
            }
        }
        out.rewind()?;
        Ok(out.into_inner()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8], label: Option<&str>) -> String {
        decode(bytes, label)
            .map_or_else(|error| error.to_string(), |file| std::io::read_to_string(file).unwrap())
    }

    #[test]
    fn every_marked_form_reads_as_the_clean_one() {
        let clean = "Kraków 🦆\n".repeat(20_000);
        for text in [
            clean.clone(),
            format!("\u{feff}{clean}"),
            clean.replace('\n', "\r\n"),
            clean.replace('\n', "\r"),
        ] {
            let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
            for bytes in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                assert!(read(&bytes, None) == clean, "{:?}", &bytes[..20]);
            }
        }
        assert_eq!(read(b"'a\r\nb'\n", None), "'a\r\nb'\n");
        assert_eq!(read(b"'a\rb';\n", None), "'a\rb';\n");
    }

    #[test]
    fn a_replacement_character_is_data_and_malformed_input_is_an_error() {
        assert_eq!(read("a\u{fffd}".as_bytes(), None), "a\u{fffd}");
        assert_eq!(read(b"a\0\xfd\xff", None), "a\u{fffd}");
        assert!(read(b"a\0\n\0\0\xdc", None).starts_with("line 2 is not UTF-16LE"));
    }

    #[test]
    fn a_code_page_is_never_guessed() {
        assert!(read(b"a\r\nKrak\xf3w", None).starts_with("line 2 is not UTF-8"));
        assert_eq!(read(b"Krak\xf3w", Some("latin1")), "Kraków");
        assert!(read(b"abc\n\n\0", None).starts_with("line 3 has a NUL"));
    }
}
