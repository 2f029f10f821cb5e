//! One client's connection, with its prepared statements.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Error, Row, Statement};

pub(super) struct Terminal {
    client: Client,
    statements: HashMap<&'static str, Statement>,
    /// Among its tenant's.
    pub number: i64,
}

impl Terminal {
    pub fn new(client: Client, number: i64) -> Self {
        Self { client, statements: HashMap::new(), number }
    }

    /// For BEGIN, COMMIT and ROLLBACK.
    pub async fn say(&self, sql: &str) -> Result<(), Error> {
        self.client.batch_execute(sql).await
    }

    pub async fn run(&mut self, sql: &'static str, numbers: &[i64]) -> Result<Vec<Row>, Error> {
        self.run_with_text(sql, numbers, None).await
    }

    /// The text is the last parameter.
    pub async fn run_with_text(
        &mut self,
        sql: &'static str,
        numbers: &[i64],
        text: Option<&str>,
    ) -> Result<Vec<Row>, Error> {
        let types = numbers.iter().map(|_| Type::INT8).chain(text.map(|_| Type::TEXT));
        let numbers = numbers.iter().map(|number| number as &(dyn ToSql + Sync));
        let arguments: Vec<_> = numbers.chain(text.iter().map(|text| text as &(dyn ToSql + Sync))).collect();
        self.query(sql, types, &arguments).await
    }

    /// The server infers the types of the parameters.
    pub async fn call(&mut self, sql: &'static str, arguments: &[&(dyn ToSql + Sync)]) -> Result<(), Error> {
        self.query(sql, std::iter::empty(), arguments).await.map(drop)
    }

    async fn query(
        &mut self,
        sql: &'static str,
        types: impl Iterator<Item = Type>,
        arguments: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>, Error> {
        let statement = match self.statements.entry(sql) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                place.insert(self.client.prepare_typed(sql, &types.collect::<Vec<_>>()).await?)
            }
        };
        self.client.query(&*statement, arguments).await
    }

    /// The first value of the first row, if there is one.
    pub async fn number(&mut self, sql: &'static str, numbers: &[i64]) -> Result<Option<i64>, Error> {
        self.run(sql, numbers).await?.first().map(|row| row.try_get(0)).transpose()
    }
}
