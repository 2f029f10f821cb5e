//! The random choices that a terminal makes for each transaction.

use rand::{random_range, random_ratio};

use super::{DISTRICTS, SYLLABLES, Tpcc};
use crate::oltp::terminal::Terminal;

pub(super) enum Transaction {
    NewOrder,
    Payment,
    OrderStatus,
    Delivery,
    StockLevel,
}

pub(super) enum Customer {
    Numbered(i64),
    /// The middle one of those with this last name.
    Named(String),
}

/// The specification's NURand.
fn skewed(bits: i64, count: i64) -> i64 {
    ((random_range(0..=bits) | random_range(0..count)) + bits / 3) % count + 1
}

impl Tpcc {
    /// The warehouse, the district and the kind of the terminal's next transaction.
    pub(super) fn choose(&self, terminal: &Terminal) -> (i64, i64, Transaction) {
        let transaction = match random_range(0..100) {
            0..45 => Transaction::NewOrder,
            45..88 => Transaction::Payment,
            88..92 => Transaction::OrderStatus,
            92..96 => Transaction::Delivery,
            _ => Transaction::StockLevel,
        };
        (terminal.number % self.warehouses + 1, random_range(1..=DISTRICTS), transaction)
    }

    /// Another of the tenant's warehouses, `percent` of the time and if there is one.
    fn perhaps_remote(&self, home: i64, percent: u32) -> i64 {
        match self.warehouses > 1 && random_ratio(percent, 100) {
            true => (home + random_range(0..self.warehouses - 1)) % self.warehouses + 1,
            false => home,
        }
    }

    pub(super) fn some_customer(&self) -> Customer {
        if random_ratio(40, 100) {
            return Customer::Numbered(skewed(1023, self.customers));
        }
        let number = skewed(255, self.names()) as usize - 1;
        Customer::Named([100, 10, 1].map(|place| SYLLABLES[number / place % 10]).concat())
    }

    /// An order's customer, and the item and the supplier of each line. One order in a hundred has an item that does not exist.
    pub(super) fn order(&self, w: i64) -> (i64, Vec<(i64, i64)>) {
        let mut lines: Vec<_> = (0..random_range(5..=15))
            .map(|_| (skewed(8191, self.items), self.perhaps_remote(w, 1)))
            .collect();
        if random_ratio(1, 100) {
            lines[0].0 = self.items + 1;
        }
        // So that PostgreSQL has no deadlock.
        lines.sort_unstable();
        (skewed(1023, self.customers), lines)
    }

    /// A payment's amount, and the warehouse and the district of its customer.
    pub(super) fn payer(&self, w: i64, d: i64) -> (i64, i64, i64) {
        let c_w = self.perhaps_remote(w, 15);
        (random_range(100..=500_000), c_w, if c_w == w { d } else { random_range(1..=DISTRICTS) })
    }
}
