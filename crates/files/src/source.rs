//! Telling what kind of file is to be imported, and what to do with a kind that cannot be.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use anyhow::{bail, ensure};
use dunlin_proto::Dialect;
use tempfile::NamedTempFile;

use crate::{Options, Progress, text};

/// This lists the contents of a `pg_dump` in the directory format, and is the first file of one in the tar format.
const CONTENTS_FILE: &str = "toc.dat";

pub(crate) enum Source {
    /// A SQLite database. One that comes from a pipe has been copied to a file.
    Database {
        spooled: Option<NamedTempFile>,
    },
    Table {
        text: File,
        name: String,
    },
    Script(File),
}

fn archive(dialect: Dialect) -> anyhow::Error {
    anyhow::anyhow!(match dialect {
        Dialect::Sqlite => "it is an archive of pg_dump; export each table as CSV",
        Dialect::Postgres => {
            "it is an archive of pg_dump; make a script of it with `pg_restore --file dump.sql ARCHIVE`, and import that"
        }
    })
}

impl Source {
    pub fn open(
        path: &Path,
        dialect: Dialect,
        options: &Options,
        progress: Progress<'_>,
    ) -> anyhow::Result<Self> {
        let mut file = File::open(path)?;
        if path.join(CONTENTS_FILE).is_file() {
            return Err(archive(dialect));
        }
        ensure!(!file.metadata()?.is_dir(), "it is a directory");
        let is_pipe = !file.metadata()?.is_file();
        if is_pipe {
            progress("Reading", 0, 0);
            // The copy has no name, so nothing is left of it if the command is interrupted.
            let mut copy = tempfile::tempfile()?;
            std::io::copy(&mut file, &mut copy)?;
            file = copy;
            file.rewind()?;
        }
        let mut head = Vec::new();
        (&file).take(16).read_to_end(&mut head)?;
        file.rewind()?;
        let is_tar = head.strip_prefix(CONTENTS_FILE.as_bytes()).is_some_and(|rest| rest.starts_with(&[0]));
        match head[..] {
            [] => bail!("it is empty"),
            [0x1f, 0x8b, ..] if !dialect.is_sqlite() => {
                bail!("it is compressed with gzip; unpack it with `gunzip`, and import the result")
            }
            [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] | [b'P', b'K', 3, 4, ..] => {
                bail!("it is compressed, or a workbook; unpack it, or save it as CSV")
            }
            _ if is_tar || head.starts_with(b"PGDMP") => return Err(archive(dialect)),
            _ if head == b"SQLite format 3\0" => {
                ensure!(
                    dialect.is_sqlite(),
                    "it is a SQLite database, and the cell has the Postgres dialect; import each table as CSV"
                );
                ensure!(!options.only_if_untouched, "it is a SQLite database, and not a script");
                ensure!(options.table.is_none(), "it is a SQLite database, and --table is for a CSV");
                // SQLite can open only a file that has a name.
                let mut spooled = is_pipe.then(NamedTempFile::new).transpose()?;
                spooled.iter_mut().try_for_each(|named| std::io::copy(&mut file, named).map(drop))?;
                return Ok(Self::Database { spooled });
            }
            _ => {}
        }
        let text = text::decode_file(file, options.encoding.as_deref(), progress)?;
        let is_csv = path
            .extension()
            .is_some_and(|end| ["csv", "tsv", "psv"].iter().any(|known| end.eq_ignore_ascii_case(known)));
        let stem = path.file_stem().filter(|_| is_csv).map(|stem| stem.to_string_lossy().into_owned());
        Ok(match options.table.clone().or(stem) {
            Some(name) => Self::Table { text, name },
            None => Self::Script(text),
        })
    }
}
