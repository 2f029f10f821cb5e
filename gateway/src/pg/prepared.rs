//! Prepared statements and portals. They live here, as text, so a move has nothing of them to lose.

use std::sync::Arc;

use bytes::Bytes;
use dunlin_proto::sqlstate;
use dunlin_proto::v1::Failure;
use parking_lot::Mutex;

use super::lexer;
use super::rows::ColumnType;
use super::statement::{self, Kind};

pub(super) struct Prepared {
    pub sql: String,
    pub kind: Kind,
    /// Zero where the client left the type open.
    pub parameter_types: Vec<u32>,
    pub told: Mutex<Told>,
}

/// The result types that the client has been given, to which later rows must keep.
#[derive(Clone, Default)]
pub(super) enum Told {
    #[default]
    Nothing,
    /// For one portal. The next portal that is described may differ.
    Once(Arc<[ColumnType]>),
    ForGood(Arc<[ColumnType]>),
}

pub(super) struct Portal {
    pub prepared: Arc<Prepared>,
    pub args: Bytes,
    /// As the client sent them: none, one for all columns, or one for each.
    pub formats: Vec<i16>,
    pub cursor: u32,
    pub progress: Mutex<Progress>,
}

#[derive(Clone)]
pub(super) enum Progress {
    Fresh,
    /// The node has an open cursor.
    Suspended(Arc<[(String, ColumnType)]>),
    Done,
}

impl Prepared {
    /// From a Parse message.
    pub fn parse(sql: &str, mut parameter_types: Vec<u32>) -> Result<Arc<Self>, Failure> {
        let sql = match lexer::split(sql).statements[..] {
            [] => "",
            [only] => only,
            _ => {
                return Err(Failure::new(
                    sqlstate::SYNTAX_ERROR,
                    "cannot insert multiple commands into a prepared statement",
                ));
            }
        };
        parameter_types.resize(parameter_types.len().max(statement::parameter_count(sql)?), 0);
        Self::new(sql, parameter_types)
    }

    /// `sql` is one statement.
    pub fn new(sql: &str, parameter_types: Vec<u32>) -> Result<Arc<Self>, Failure> {
        Ok(Arc::new(Self {
            kind: statement::classify(sql)?,
            sql: sql.to_owned(),
            parameter_types,
            told: Mutex::default(),
        }))
    }
}

impl Portal {
    pub fn new(prepared: Arc<Prepared>, args: Bytes, formats: Vec<i16>, cursor: u32) -> Arc<Self> {
        Arc::new(Self { prepared, args, formats, cursor, progress: Mutex::new(Progress::Fresh) })
    }

    pub fn is_suspended(&self) -> bool {
        matches!(*self.progress.lock(), Progress::Suspended(_))
    }
}

/// Whether item `place` is in binary, given a list of format codes.
pub(super) fn is_binary(formats: &[i16], place: usize) -> bool {
    formats.get(if formats.len() == 1 { 0 } else { place }) == Some(&1)
}
