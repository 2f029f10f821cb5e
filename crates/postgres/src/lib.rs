//! PostgreSQL's SQL, compiled and run over a store of numbered rows and sorted keys.
//!
//! A statement passes through these modules in order:
//!
//! | module | what it does |
//! |---|---|
//! | `session` | keeps the transaction, the settings and the portals, and caches compiled statements |
//! | `parse` | calls PostgreSQL's own parser |
//! | `bind` | resolves names in the `catalog` and types by the table of `functions`, and builds a `plan` |
//! | `optimize` | orders joins and picks indexes, in such a way that a replay gets the same plan |
//! | `run` | pulls rows through the plan |
//! | `table` | writes rows with their index entries, and enforces constraints |
//!
//! `routine` interprets functions, procedures and triggers, whose statements go the same way. `ddl` changes the catalog, and `system` shows it as `pg_catalog` and `information_schema`. This crate knows nothing of
//! SQLite, pages, moves or the client's protocol. All that lies outside the session comes through [`Host`].

mod bind;
mod catalog;
mod ddl;
mod expr;
mod functions;
mod host;
mod optimize;
mod parse;
mod plan;
mod routine;
mod run;
mod session;
mod system;
mod table;

pub use dunlin_pg_values::{Error, Result};
pub use host::{Host, Lock, Space, Step, VisitKeyed};
pub use session::{Saved, Session};
pub use table::layout::row_number;
