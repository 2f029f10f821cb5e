//! Finding out which SQL a cell speaks.

use dunlin_proto::Dialect;
use tokio_postgres::{Client, SimpleQueryMessage};

use crate::explain;

/// Comments nest only in PostgreSQL. This query fails in neither dialect, so it is safe inside a transaction.
const PROBE: &str = "SELECT 1 /* /* */ - 1 -- */";

/// Asks the cell for its dialect.
pub async fn of(client: &Client) -> anyhow::Result<Dialect> {
    let messages = client.simple_query(PROBE).await.map_err(explain)?;
    let is_one = |message: &SimpleQueryMessage| matches!(message, SimpleQueryMessage::Row(row) if row.get(0) == Some("1"));
    Ok(if messages.iter().any(is_one) { Dialect::Postgres } else { Dialect::Sqlite })
}
