//! The tables and their first rows, which the server makes up itself.

use super::{DISTRICTS, SYLLABLES, Tpcc};
use crate::oltp::workload::{insert_numbered, random_text};

/// Each with its primary key. A column with no type is a BIGINT.
const TABLES: [(&str, &str, &str); 9] = [
    ("warehouse", "w_id", "w_id, w_name TEXT, w_address TEXT, w_tax, w_ytd"),
    ("district", "d_w_id, d_id", "d_w_id, d_id, d_name TEXT, d_address TEXT, d_tax, d_ytd, d_next_o_id"),
    (
        "customer",
        "c_w_id, c_d_id, c_id",
        "c_w_id, c_d_id, c_id, c_first TEXT, c_last TEXT, c_address TEXT, c_since TIMESTAMP, c_credit TEXT, \
         c_credit_lim, c_discount, c_balance, c_ytd_payment, c_payment_cnt, c_delivery_cnt, c_data TEXT",
    ),
    ("history", "", "h_c_w_id, h_c_d_id, h_c_id, h_w_id, h_d_id, h_date TIMESTAMP, h_amount, h_data TEXT"),
    ("item", "i_id", "i_id, i_im_id, i_name TEXT, i_price, i_data TEXT"),
    (
        "stock",
        "s_w_id, s_i_id",
        "s_w_id, s_i_id, s_quantity, s_dist TEXT, s_ytd, s_order_cnt, s_remote_cnt, s_data TEXT",
    ),
    (
        "orders",
        "o_w_id, o_d_id, o_id",
        "o_w_id, o_d_id, o_id, o_c_id, o_entry_d TIMESTAMP, o_carrier_id, o_ol_cnt, o_all_local",
    ),
    ("new_order", "no_w_id, no_d_id, no_o_id", "no_w_id, no_d_id, no_o_id"),
    (
        "order_line",
        "ol_w_id, ol_d_id, ol_o_id, ol_number",
        "ol_w_id, ol_d_id, ol_o_id, ol_number, ol_i_id, ol_supply_w_id, ol_delivery_d TIMESTAMP, ol_quantity, \
         ol_amount, ol_dist_info TEXT",
    ),
];

const INDEXES: &str = "CREATE INDEX by_name ON customer (c_w_id, c_d_id, c_last, c_first);
    CREATE INDEX by_customer ON orders (o_w_id, o_d_id, o_c_id, o_id)";

fn create((name, key, columns): (&str, &str, &str), is_sqlite: bool) -> String {
    let typed = |column: &str| format!("{column}{}", if column.contains(' ') { "" } else { " BIGINT" });
    let columns = columns.split(", ").map(typed).collect::<Vec<_>>().join(", ");
    match (key, is_sqlite) {
        ("", _) => format!("CREATE TABLE {name} ({columns})"),
        (_, true) => format!("CREATE TABLE {name} ({columns}, PRIMARY KEY ({key})) WITHOUT ROWID"),
        (_, false) => format!("CREATE TABLE {name} ({columns}, PRIMARY KEY ({key}))"),
    }
}

/// Stands for a random number below `bound`.
fn spread(of: &str, bound: i64) -> String {
    format!("({of}) * 2654435761 % 4294967291 % {bound}")
}

impl Tpcc {
    fn last_name(&self, customer: &str) -> String {
        let table: String = SYLLABLES.iter().map(|syllable| format!("{syllable:5}")).collect();
        let syllable = |place| {
            format!(
                "rtrim(substr('{table}', CAST({customer} % {} / {place} % 10 * 5 + 1 AS INTEGER), 5))",
                self.names()
            )
        };
        [100, 10, 1].map(syllable).join(" || ")
    }

    pub fn script(&self, is_sqlite: bool) -> Vec<String> {
        let (Self { warehouses, items, customers }, text) = (self, |length| random_text(length, is_sqlite));
        let (name, address, short, data) = (text(10), text(56), text(24), text(38));
        // The nth customer, and the nth order, which is that customer's.
        let (w, d, c) = (
            format!("(n - 1) / {} + 1", DISTRICTS * customers),
            format!("(n - 1) / {customers} % {DISTRICTS} + 1"),
            format!("((n - 1) % {customers} + 1)"),
        );
        let (all_customers, delivered) = (warehouses * DISTRICTS * customers, customers * 7 / 10);
        let fills = [
            (
                *warehouses,
                format!(
                    "warehouse SELECT n, {name}, {address}, {}, {}",
                    spread("n", 2000),
                    1000 * DISTRICTS * customers
                ),
            ),
            (
                warehouses * DISTRICTS,
                format!(
                    "district SELECT (n - 1) / {DISTRICTS} + 1, (n - 1) % {DISTRICTS} + 1, {name}, {address}, {}, {}, {customers} + 1",
                    spread("n", 2000),
                    1000 * customers
                ),
            ),
            (
                all_customers,
                format!(
                    "customer SELECT {w}, {d}, {c}, {name}, {}, {address}, CURRENT_TIMESTAMP,
                     CASE WHEN {} = 0 THEN 'BC' ELSE 'GC' END, 5000000, {}, -1000, 1000, 1, 0, {}",
                    self.last_name(&c),
                    spread("n", 10),
                    spread("n", 5000),
                    text(400)
                ),
            ),
            (
                all_customers,
                format!("history SELECT {w}, {d}, {c}, {w}, {d}, CURRENT_TIMESTAMP, 1000, {short}"),
            ),
            (
                *items,
                format!(
                    "item SELECT n, {}, {short}, 100 + {}, {data}",
                    spread("n", 10_000),
                    spread("n", 9900)
                ),
            ),
            (
                warehouses * items,
                format!(
                    "stock SELECT (n - 1) / {items} + 1, (n - 1) % {items} + 1, 10 + {}, {}, 0, 0, 0, {data}",
                    spread("n", 91),
                    text(240)
                ),
            ),
            (
                all_customers,
                format!(
                    "orders SELECT {w}, {d}, {c}, {c}, CURRENT_TIMESTAMP, CASE WHEN {c} <= {delivered} THEN 1 + n % 10 END, 5 + {}, 1",
                    spread("n", 11)
                ),
            ),
        ];
        let mut script: Vec<String> = TABLES.into_iter().map(|table| create(table, is_sqlite)).collect();
        for (count, fill) in fills {
            script.extend(insert_numbered(count, &format!("INSERT INTO {fill}")));
        }
        script.push(
            "INSERT INTO new_order SELECT o_w_id, o_d_id, o_id FROM orders WHERE o_carrier_id IS NULL".into(),
        );
        let line = "(o_d_id * 3000 + o_id) * 15 + n";
        script.extend((1..=*warehouses).map(|warehouse| {
            format!(
                "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < 15)
                 INSERT INTO order_line SELECT o_w_id, o_d_id, o_id, n, 1 + {}, o_w_id,
                 CASE WHEN o_carrier_id IS NOT NULL THEN o_entry_d END, 5, CASE WHEN o_carrier_id IS NULL THEN 1 + {} ELSE 0 END, {short}
                 FROM orders CROSS JOIN r WHERE o_w_id = {warehouse} AND n <= o_ol_cnt ORDER BY 1, 2, 3, 4",
                spread(line, *items),
                spread(line, 999_999)
            )
        }));
        script.extend([INDEXES.into(), "ANALYZE".into()]);
        script
    }
}
