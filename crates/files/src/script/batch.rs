//! Sending many statements in one message, and finding the one that has failed.

use std::borrow::Cow;
use std::pin::pin;

use futures::TryStreamExt;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::Statement;

const BATCH_BYTES: usize = 256 << 10;

/// Groups the statements that `may_join` accepts. Any other, and any long one, is a group of its own.
pub(crate) fn gather(
    statements: impl Iterator<Item = anyhow::Result<Statement>>,
    may_join: fn(&Statement) -> bool,
) -> impl Iterator<Item = anyhow::Result<Vec<Statement>>> {
    let mut statements = statements.peekable();
    std::iter::from_fn(move || {
        Some(statements.next()?.map(|first| {
            let mut bytes = if may_join(&first) { first.sql.len() } else { BATCH_BYTES };
            let mut batch = vec![first];
            while bytes < BATCH_BYTES
                && let Some(Ok(next)) = statements.next_if(|next| {
                    next.as_ref().is_ok_and(|next| next.sql.len() < BATCH_BYTES && may_join(next))
                })
            {
                bytes += next.sql.len();
                batch.push(next);
            }
            batch
        }))
    })
}

/// An error comes with the number of statements that ran before it.
pub(crate) async fn execute(
    client: &Client,
    batch: &[Statement],
) -> Result<(), (usize, tokio_postgres::Error)> {
    let sql = match batch {
        [only] => Cow::from(&only.sql),
        _ => batch.iter().flat_map(|statement| [&statement.sql, ";\n"]).collect(),
    };
    let mut answers = pin!(client.simple_query_raw(&sql).await.map_err(|error| (0, error))?);
    let mut done = 0;
    while let Some(answer) = answers.try_next().await.map_err(|error| (done, error))? {
        done += usize::from(matches!(answer, SimpleQueryMessage::CommandComplete(_)));
    }
    Ok(())
}
