//! Moving a cell between nodes while its clients keep working.
//!
//! The master only writes an intent into the cell's record. The [`source`] sees it, sends its [`cache`], then changed pages and
//! sessions in [`rounds`], and stops the cell for the last one ([`hand_over`]). The [`destination`] replays, and commits
//! the hand-over in the catalog. The strategies differ only in when the cache is copied: before the
//! hand-over, after it, or never.

mod cache;
mod destination;
mod hand_over;
mod pacer;
mod peer;
mod report;
mod rounds;
mod source;
mod wire;

pub(crate) use pacer::Pacer;
pub(crate) use source::depart;
