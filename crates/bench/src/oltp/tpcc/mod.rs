//! A workload derived from TPC-C, with a group of warehouses in each tenant. It has the specification's tables, mix and
//! consistency conditions, but no keying or think times, so its figures are not tpmC. Money is in cents.

mod calls;
mod inputs;
mod tables;
mod transactions;

pub(super) use self::calls::PROCEDURES;

/// Of a warehouse.
const DISTRICTS: i64 = 10;
const SYLLABLES: [&str; 10] =
    ["BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"];

pub(super) struct Tpcc {
    warehouses: i64,
    items: i64,
    /// In a district, which starts with as many orders.
    customers: i64,
}

impl Tpcc {
    pub fn new(scale: f64) -> Self {
        let shrunk = |rows: f64| (rows * scale.min(1.0)) as i64;
        Self { warehouses: scale.ceil() as i64, items: shrunk(100_000.0), customers: shrunk(3000.0) }
    }

    /// How many last names the customers of a district share.
    fn names(&self) -> i64 {
        self.customers / 3
    }

    /// Queries that must have no row: conditions 1 to 10 and 12 of clause 3.3.2, in order. The eleventh holds only
    /// before the first delivery.
    pub fn breaches() -> Vec<String> {
        let of_district = |value: &str, table: &str, prefix: &str| {
            format!("(SELECT {value} FROM {table} WHERE {prefix}_w_id = d_w_id AND {prefix}_d_id = d_id)")
        };
        let (new, orders) =
            (|value| of_district(value, "new_order", "no"), |value| of_district(value, "orders", "o"));
        let of_order = "ol_w_id = o_w_id AND ol_d_id = o_d_id AND ol_o_id = o_id";
        let delivered = format!(
            "customer JOIN (SELECT o_w_id, o_d_id, o_c_id, sum(CASE WHEN ol_delivery_d IS NULL THEN 0 ELSE ol_amount END) AS billed
             FROM orders JOIN order_line ON {of_order} GROUP BY 1, 2, 3) o ON c_w_id = o_w_id AND c_d_id = o_d_id AND c_id = o_c_id"
        );
        [
            "warehouse WHERE w_ytd <> (SELECT sum(d_ytd) FROM district WHERE d_w_id = w_id)".into(),
            format!("district WHERE d_next_o_id - 1 <> {} OR d_next_o_id - 1 <> {}", orders("max(o_id)"), new("max(no_o_id)")),
            format!("district WHERE {} <> 0", new("max(no_o_id) - min(no_o_id) + 1 - count(*)")),
            format!("district WHERE {} <> {}", orders("sum(o_ol_cnt)"), of_district("count(*)", "order_line", "ol")),
            "orders LEFT JOIN new_order ON no_w_id = o_w_id AND no_d_id = o_d_id AND no_o_id = o_id
             WHERE (o_carrier_id IS NULL) = (no_o_id IS NULL)".into(),
            format!("orders WHERE o_ol_cnt <> (SELECT count(*) FROM order_line WHERE {of_order})"),
            format!("orders JOIN order_line ON {of_order} WHERE (o_carrier_id IS NULL) <> (ol_delivery_d IS NULL)"),
            "warehouse WHERE w_ytd <> (SELECT sum(h_amount) FROM history WHERE h_w_id = w_id)".into(),
            format!("district WHERE d_ytd <> {}", of_district("sum(h_amount)", "history", "h")),
            format!(
                "{delivered} JOIN (SELECT h_c_w_id, h_c_d_id, h_c_id, sum(h_amount) AS paid FROM history GROUP BY 1, 2, 3) h
                 ON c_w_id = h_c_w_id AND c_d_id = h_c_d_id AND c_id = h_c_id WHERE c_balance <> billed - paid"
            ),
            format!("{delivered} WHERE c_balance + c_ytd_payment <> billed"),
        ]
        .map(|breach| format!("SELECT 1 FROM {breach} LIMIT 1"))
        .into()
    }
}
