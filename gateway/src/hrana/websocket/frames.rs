//! The messages in the frames.

use prost::{Message, Oneof};
use serde::{Deserialize, Serialize};

use crate::hrana::messages::*;

#[derive(Clone, PartialEq, Message, Deserialize)]
#[serde(transparent)]
pub(super) struct ClientMessage {
    #[prost(oneof = "Said", tags = "1, 2")]
    pub said: Option<Said>,
}

#[derive(Clone, PartialEq, Oneof, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Said {
    #[prost(message, tag = "1")]
    Hello(Hello),
    #[prost(message, tag = "2")]
    Request(Numbered),
}

#[derive(Clone, PartialEq, Message, Deserialize)]
pub(super) struct Hello {
    #[prost(string, optional, tag = "1")]
    pub jwt: Option<String>,
}

#[derive(Clone, PartialEq, Message, Deserialize)]
pub(super) struct Numbered {
    #[prost(int32, tag = "1")]
    pub request_id: i32,
    #[prost(oneof = "Request", tags = "2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13")]
    pub request: Option<Request>,
}

#[derive(Clone, PartialEq, Oneof, Deserialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Request {
    #[prost(message, tag = "2")]
    OpenStream(OnStream),
    #[prost(message, tag = "3")]
    CloseStream(OnStream),
    #[prost(message, tag = "4")]
    Execute(ExecuteRequest),
    #[prost(message, tag = "5")]
    Batch(BatchRequest),
    #[prost(message, tag = "6")]
    OpenCursor(OpenCursor),
    #[prost(message, tag = "7")]
    CloseCursor(OnCursor),
    #[prost(message, tag = "8")]
    FetchCursor(OnCursor),
    #[prost(message, tag = "9")]
    Sequence(Text),
    #[prost(message, tag = "10")]
    Describe(Text),
    #[prost(message, tag = "11")]
    StoreSql(StoreSql),
    #[prost(message, tag = "12")]
    CloseSql(CloseSql),
    #[prost(message, tag = "13")]
    GetAutocommit(OnStream),
}

#[derive(Clone, PartialEq, Message, Deserialize)]
pub(super) struct OnStream {
    #[prost(int32, tag = "1")]
    pub stream_id: i32,
}

#[derive(Clone, PartialEq, Message, Deserialize)]
pub(super) struct ExecuteRequest {
    #[prost(int32, tag = "1")]
    pub stream_id: i32,
    #[prost(message, required, tag = "2")]
    pub stmt: Stmt,
}

#[derive(Clone, PartialEq, Message, Deserialize)]
pub(super) struct BatchRequest {
    #[prost(int32, tag = "1")]
    pub stream_id: i32,
    #[prost(message, required, tag = "2")]
    pub batch: Batch,
}

#[derive(Clone, PartialEq, Message, Deserialize)]
pub(super) struct OpenCursor {
    #[prost(int32, tag = "1")]
    pub stream_id: i32,
    #[prost(int32, tag = "2")]
    pub cursor_id: i32,
    #[prost(message, required, tag = "3")]
    pub batch: Batch,
}

#[derive(Clone, PartialEq, Message, Deserialize)]
pub(super) struct OnCursor {
    #[prost(int32, tag = "1")]
    pub cursor_id: i32,
    #[prost(uint32, optional, tag = "2")]
    pub max_count: Option<u32>,
}

#[derive(Clone, PartialEq, Message, Deserialize)]
pub(super) struct Text {
    #[prost(int32, tag = "1")]
    pub stream_id: i32,
    #[prost(string, optional, tag = "2")]
    pub sql: Option<String>,
    #[prost(int32, optional, tag = "3")]
    pub sql_id: Option<i32>,
}

#[derive(Clone, PartialEq, Message, Serialize)]
#[serde(transparent)]
pub(super) struct ServerMessage {
    #[prost(oneof = "Answer", tags = "1, 2, 3, 4")]
    pub answer: Option<Answer>,
}

#[derive(Clone, PartialEq, Oneof, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Answer {
    #[prost(message, tag = "1")]
    HelloOk(Nothing),
    #[prost(message, tag = "2")]
    HelloError(HelloError),
    #[prost(message, tag = "3")]
    ResponseOk(ResponseOk),
    #[prost(message, tag = "4")]
    ResponseError(ResponseError),
}

#[derive(Clone, PartialEq, Message, Serialize)]
pub(super) struct HelloError {
    #[prost(message, required, tag = "1")]
    pub error: Error,
}

#[derive(Clone, PartialEq, Message, Serialize)]
pub(super) struct ResponseError {
    #[prost(int32, tag = "1")]
    pub request_id: i32,
    #[prost(message, required, tag = "2")]
    pub error: Error,
}

#[derive(Clone, PartialEq, Message, Serialize)]
pub(super) struct ResponseOk {
    #[prost(int32, tag = "1")]
    pub request_id: i32,
    #[prost(oneof = "Response", tags = "2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13")]
    pub response: Option<Response>,
}

#[derive(Clone, PartialEq, Oneof, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub(super) enum Response {
    #[prost(message, tag = "2")]
    OpenStream(Nothing),
    #[prost(message, tag = "3")]
    CloseStream(Nothing),
    #[prost(message, tag = "4")]
    Execute(Executed),
    #[prost(message, tag = "5")]
    Batch(Batched),
    #[prost(message, tag = "6")]
    OpenCursor(Nothing),
    #[prost(message, tag = "7")]
    CloseCursor(Nothing),
    #[prost(message, tag = "8")]
    FetchCursor(Fetched),
    #[prost(message, tag = "9")]
    Sequence(Nothing),
    #[prost(message, tag = "10")]
    Describe(Described),
    #[prost(message, tag = "11")]
    StoreSql(Nothing),
    #[prost(message, tag = "12")]
    CloseSql(Nothing),
    #[prost(message, tag = "13")]
    GetAutocommit(Autocommit),
}

#[derive(Clone, PartialEq, Message, Serialize)]
pub(super) struct Fetched {
    #[prost(message, repeated, tag = "1")]
    pub entries: Vec<CursorEntry>,
    #[prost(bool, tag = "2")]
    pub done: bool,
}

impl Answer {
    pub fn to(request_id: i32, result: Result<Response, Error>) -> Self {
        match result {
            Ok(response) => Self::ResponseOk(ResponseOk { request_id, response: Some(response) }),
            Err(error) => Self::ResponseError(ResponseError { request_id, error }),
        }
    }
}
