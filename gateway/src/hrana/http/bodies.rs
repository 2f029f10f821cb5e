//! The bodies of requests and responses.

use prost::{Message, Oneof};
use serde::{Deserialize, Serialize, Serializer};

use crate::hrana::messages::*;

#[derive(Clone, PartialEq, Message, Deserialize)]
pub(super) struct Pipeline {
    #[prost(string, optional, tag = "1")]
    pub baton: Option<String>,
    #[prost(message, repeated, tag = "2")]
    pub requests: Vec<StreamRequest>,
}

#[derive(Clone, PartialEq, Message, Deserialize)]
#[serde(transparent)]
pub(super) struct StreamRequest {
    #[prost(oneof = "Request", tags = "1, 2, 3, 4, 5, 6, 7, 8")]
    pub request: Option<Request>,
}

#[derive(Clone, PartialEq, Oneof, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Request {
    #[prost(message, tag = "1")]
    Close(Nothing),
    #[prost(message, tag = "2")]
    Execute(ExecuteRequest),
    #[prost(message, tag = "3")]
    Batch(BatchRequest),
    #[prost(message, tag = "4")]
    Sequence(Text),
    #[prost(message, tag = "5")]
    Describe(Text),
    #[prost(message, tag = "6")]
    StoreSql(StoreSql),
    #[prost(message, tag = "7")]
    CloseSql(CloseSql),
    #[prost(message, tag = "8")]
    GetAutocommit(Nothing),
}

#[derive(Clone, PartialEq, Message, Deserialize)]
pub(super) struct ExecuteRequest {
    #[prost(message, required, tag = "1")]
    pub stmt: Stmt,
}

#[derive(Clone, PartialEq, Message, Deserialize)]
pub(super) struct BatchRequest {
    #[prost(message, required, tag = "1")]
    pub batch: Batch,
}

#[derive(Clone, PartialEq, Message, Deserialize)]
pub(super) struct Text {
    #[prost(string, optional, tag = "1")]
    pub sql: Option<String>,
    #[prost(int32, optional, tag = "2")]
    pub sql_id: Option<i32>,
}

#[derive(Clone, PartialEq, Message, Deserialize)]
pub(super) struct CursorRequest {
    #[prost(string, optional, tag = "1")]
    pub baton: Option<String>,
    #[prost(message, required, tag = "2")]
    pub batch: Batch,
}

/// Also the first part of the response to a cursor, which has no results.
#[derive(Clone, PartialEq, Message, Serialize)]
pub(super) struct Results {
    #[prost(string, optional, tag = "1")]
    pub baton: Option<String>,
    #[prost(string, optional, tag = "2")]
    pub base_url: Option<String>,
    #[prost(message, repeated, tag = "3")]
    pub results: Vec<StreamResult>,
}

#[derive(Clone, PartialEq, Message, Serialize)]
#[serde(transparent)]
pub(super) struct StreamResponse {
    #[prost(oneof = "Response", tags = "1, 2, 3, 4, 5, 6, 7, 8")]
    pub response: Option<Response>,
}

#[derive(Clone, PartialEq, Oneof, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Response {
    #[prost(message, tag = "1")]
    Close(Nothing),
    #[prost(message, tag = "2")]
    Execute(Executed),
    #[prost(message, tag = "3")]
    Batch(Batched),
    #[prost(message, tag = "4")]
    Sequence(Nothing),
    #[prost(message, tag = "5")]
    Describe(Described),
    #[prost(message, tag = "6")]
    StoreSql(Nothing),
    #[prost(message, tag = "7")]
    CloseSql(Nothing),
    #[prost(message, tag = "8")]
    GetAutocommit(Autocommit),
}

/// Exactly one is set.
#[derive(Clone, PartialEq, Message)]
pub(super) struct StreamResult {
    #[prost(message, optional, tag = "1")]
    ok: Option<StreamResponse>,
    #[prost(message, optional, tag = "2")]
    error: Option<Error>,
}

impl From<Result<Response, Error>> for StreamResult {
    fn from(result: Result<Response, Error>) -> Self {
        match result {
            Ok(response) => Self { ok: Some(StreamResponse { response: Some(response) }), error: None },
            Err(error) => Self { ok: None, error: Some(error) },
        }
    }
}

impl Serialize for StreamResult {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        #[serde(tag = "type", rename_all = "snake_case")]
        enum Tagged<'a> {
            Ok { response: &'a Option<StreamResponse> },
            Error { error: &'a Error },
        }
        self.error
            .as_ref()
            .map_or(Tagged::Ok { response: &self.ok }, |error| Tagged::Error { error })
            .serialize(out)
    }
}
