//! The five transactions, with a round trip for each statement. They read what they change by `RETURNING`, which
//! makes them correct at PostgreSQL's default level of isolation.

use rand::random_range;
use tokio_postgres::Error;

use super::inputs::{Customer, Transaction};
use super::{DISTRICTS, Tpcc};
use crate::oltp::terminal::Terminal;

impl Tpcc {
    pub async fn transact(&self, terminal: &mut Terminal) -> Result<(), Error> {
        let (w, d, transaction) = self.choose(terminal);
        terminal.say("BEGIN").await?;
        match transaction {
            Transaction::NewOrder if !self.new_order(terminal, w, d).await? => {
                return terminal.say("ROLLBACK").await;
            }
            Transaction::NewOrder => {}
            Transaction::Payment => self.payment(terminal, w, d).await?,
            Transaction::OrderStatus => self.order_status(terminal, w, d).await?,
            Transaction::Delivery => delivery(terminal, w).await?,
            Transaction::StockLevel => stock_level(terminal, w, d).await?,
        }
        terminal.say("COMMIT").await
    }

    async fn customer(&self, terminal: &mut Terminal, w: i64, d: i64) -> Result<i64, Error> {
        let name = match self.some_customer() {
            Customer::Numbered(number) => return Ok(number),
            Customer::Named(name) => name,
        };
        let sql =
            "SELECT c_id FROM customer WHERE c_w_id = $1 AND c_d_id = $2 AND c_last = $3 ORDER BY c_first";
        let rows = terminal.run_with_text(sql, &[w, d], Some(&name)).await?;
        rows[rows.len() / 2].try_get(0)
    }

    /// An order with an item that does not exist gives `false`.
    async fn new_order(&self, terminal: &mut Terminal, w: i64, d: i64) -> Result<bool, Error> {
        let (c, lines) = self.order(w);
        let sql = "UPDATE district SET d_next_o_id = d_next_o_id + 1 WHERE d_w_id = $1 AND d_id = $2 RETURNING d_next_o_id, d_tax";
        let order = terminal.number(sql, &[w, d]).await?.unwrap_or_default() - 1;
        let sql = "SELECT c_discount, c_last, c_credit, w_tax FROM customer, warehouse
                   WHERE w_id = $1 AND c_w_id = $1 AND c_d_id = $2 AND c_id = $3";
        terminal.run(sql, &[w, d, c]).await?;
        let sql = "INSERT INTO orders VALUES ($1, $2, $3, $4, CURRENT_TIMESTAMP, NULL, $5, $6)";
        let is_local = lines.iter().all(|&(_, supplier)| supplier == w);
        terminal.run(sql, &[w, d, order, c, lines.len() as i64, is_local.into()]).await?;
        terminal.run("INSERT INTO new_order VALUES ($1, $2, $3)", &[w, d, order]).await?;

        for (number, (item, supplier)) in (1..).zip(lines) {
            let sql = "SELECT i_price, i_name, i_data FROM item WHERE i_id = $1";
            let Some(price) = terminal.number(sql, &[item]).await? else { return Ok(false) };
            let quantity = random_range(1..=10);
            let sql = "UPDATE stock SET s_quantity = s_quantity - $3 + CASE WHEN s_quantity < $3 + 10 THEN 91 ELSE 0 END,
                       s_ytd = s_ytd + $3, s_order_cnt = s_order_cnt + 1, s_remote_cnt = s_remote_cnt + $4
                       WHERE s_w_id = $1 AND s_i_id = $2 RETURNING s_dist, s_quantity, s_data";
            let stock = terminal.run(sql, &[supplier, item, quantity, (supplier != w).into()]).await?;
            let note = &stock[0].try_get::<_, &str>(0)?[24 * (d as usize - 1)..][..24];
            let sql = "INSERT INTO order_line VALUES ($1, $2, $3, $4, $5, $6, NULL, $7, $8, $9)";
            let line = [w, d, order, number, item, supplier, quantity, quantity * price];
            terminal.run_with_text(sql, &line, Some(note)).await?;
        }
        Ok(true)
    }

    async fn payment(&self, terminal: &mut Terminal, w: i64, d: i64) -> Result<(), Error> {
        let (amount, c_w, c_d) = self.payer(w, d);
        let sql = "UPDATE warehouse SET w_ytd = w_ytd + $2 WHERE w_id = $1 RETURNING w_name, w_address";
        terminal.run(sql, &[w, amount]).await?;
        let sql = "UPDATE district SET d_ytd = d_ytd + $3 WHERE d_w_id = $1 AND d_id = $2 RETURNING d_name, d_address";
        terminal.run(sql, &[w, d, amount]).await?;
        let c = self.customer(terminal, c_w, c_d).await?;
        let sql = "UPDATE customer SET c_balance = c_balance - $4, c_ytd_payment = c_ytd_payment + $4,
                   c_payment_cnt = c_payment_cnt + 1,
                   c_data = CASE WHEN c_credit = 'BC' THEN substr($5 || c_data, 1, 500) ELSE c_data END
                   WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3
                   RETURNING c_first, c_last, c_address, c_since, c_credit, c_credit_lim, c_discount, c_balance";
        let note = format!("{c} {c_d} {c_w} {d} {w} {amount}");
        terminal.run_with_text(sql, &[c_w, c_d, c, amount], Some(&note)).await?;
        let sql = "INSERT INTO history VALUES ($1, $2, $3, $4, $5, CURRENT_TIMESTAMP, $6, $7)";
        terminal.run_with_text(sql, &[c_w, c_d, c, w, d, amount], Some(&note)).await.map(drop)
    }

    async fn order_status(&self, terminal: &mut Terminal, w: i64, d: i64) -> Result<(), Error> {
        let c = self.customer(terminal, w, d).await?;
        let sql =
            "SELECT c_balance, c_first, c_last FROM customer WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3";
        terminal.run(sql, &[w, d, c]).await?;
        let sql = "SELECT o_id, o_entry_d, o_carrier_id FROM orders WHERE o_w_id = $1 AND o_d_id = $2 AND o_c_id = $3
                   ORDER BY o_id DESC LIMIT 1";
        let order = terminal.number(sql, &[w, d, c]).await?.unwrap_or_default();
        let sql = "SELECT ol_i_id, ol_supply_w_id, ol_quantity, ol_amount, ol_delivery_d FROM order_line
                   WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id = $3";
        terminal.run(sql, &[w, d, order]).await.map(drop)
    }
}

async fn delivery(terminal: &mut Terminal, w: i64) -> Result<(), Error> {
    let carrier = random_range(1..=10);
    for d in 1..=DISTRICTS {
        let sql = "DELETE FROM new_order WHERE no_w_id = $1 AND no_d_id = $2
                   AND no_o_id = (SELECT min(no_o_id) FROM new_order WHERE no_w_id = $1 AND no_d_id = $2) RETURNING no_o_id";
        let Some(order) = terminal.number(sql, &[w, d]).await? else { continue };
        let sql = "UPDATE orders SET o_carrier_id = $4 WHERE o_w_id = $1 AND o_d_id = $2 AND o_id = $3 RETURNING o_c_id";
        let c = terminal.number(sql, &[w, d, order, carrier]).await?.unwrap_or_default();
        let sql = "UPDATE order_line SET ol_delivery_d = CURRENT_TIMESTAMP
                   WHERE ol_w_id = $1 AND ol_d_id = $2 AND ol_o_id = $3 RETURNING ol_amount";
        let amounts = terminal.run(sql, &[w, d, order]).await?;
        let total = amounts.iter().map(|row| row.try_get::<_, i64>(0)).sum::<Result<i64, _>>()?;
        let sql = "UPDATE customer SET c_balance = c_balance + $4, c_delivery_cnt = c_delivery_cnt + 1
                   WHERE c_w_id = $1 AND c_d_id = $2 AND c_id = $3";
        terminal.run(sql, &[w, d, c, total]).await?;
    }
    Ok(())
}

async fn stock_level(terminal: &mut Terminal, w: i64, d: i64) -> Result<(), Error> {
    let sql = "SELECT d_next_o_id FROM district WHERE d_w_id = $1 AND d_id = $2";
    let next = terminal.number(sql, &[w, d]).await?.unwrap_or_default();
    let sql =
        "SELECT count(DISTINCT s_i_id) FROM order_line CROSS JOIN stock WHERE ol_w_id = $1 AND ol_d_id = $2
               AND ol_o_id BETWEEN $3 AND $4 AND s_w_id = $1 AND s_i_id = ol_i_id AND s_quantity < $5";
    terminal.run(sql, &[w, d, next - 20, next - 1, random_range(10..=20)]).await.map(drop)
}
