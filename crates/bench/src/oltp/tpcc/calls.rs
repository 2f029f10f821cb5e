//! The five transactions, each as one call of a procedure.

use rand::random_range;
use tokio_postgres::Error;
use tokio_postgres::error::SqlState;

use super::Tpcc;
use super::inputs::{Customer, Transaction};
use crate::oltp::terminal::Terminal;

pub(in crate::oltp) const PROCEDURES: &str = include_str!("procedures.sql");

impl Customer {
    fn arguments(self) -> (Option<i64>, Option<String>) {
        match self {
            Self::Numbered(number) => (Some(number), None),
            Self::Named(name) => (None, Some(name)),
        }
    }
}

impl Tpcc {
    pub async fn call(&self, terminal: &mut Terminal) -> Result<(), Error> {
        let (w, d, transaction) = self.choose(terminal);
        match transaction {
            Transaction::NewOrder => {
                let (c, lines) = self.order(w);
                let has_unknown_item = lines.iter().any(|&(item, _)| item > self.items);
                let quantities: Vec<i64> = lines.iter().map(|_| random_range(1..=10)).collect();
                let (items, suppliers): (Vec<i64>, Vec<i64>) = lines.into_iter().unzip();
                let sql = "CALL new_order($1, $2, $3, $4, $5, $6)";
                match terminal.call(sql, &[&w, &d, &c, &items, &suppliers, &quantities]).await {
                    Err(error) if has_unknown_item && error.code() == Some(&SqlState::NO_DATA_FOUND) => {
                        Ok(())
                    }
                    result => result,
                }
            }
            Transaction::Payment => {
                let ((amount, c_w, c_d), (c, name)) = (self.payer(w, d), self.some_customer().arguments());
                terminal
                    .call(
                        "CALL payment($1, $2, $3, $4, $5, $6, $7)",
                        &[&w, &d, &c_w, &c_d, &c, &name, &amount],
                    )
                    .await
            }
            Transaction::OrderStatus => {
                let (c, name) = self.some_customer().arguments();
                terminal.call("CALL order_status($1, $2, $3, $4)", &[&w, &d, &c, &name]).await
            }
            Transaction::Delivery => {
                terminal.call("CALL delivery($1, $2)", &[&w, &random_range(1..=10i64)]).await
            }
            Transaction::StockLevel => {
                terminal.call("CALL stock_level($1, $2, $3)", &[&w, &d, &random_range(10..=20i64)]).await
            }
        }
    }
}
