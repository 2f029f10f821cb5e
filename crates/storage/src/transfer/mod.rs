//! The storage half of a move: what the source sends, and what the destination builds from it.
//!
//! Clean pages go from cache to cache, before or after the hand-over; they are only ever an
//! optimization. Changed pages go with their versions, in rounds, so that the destination can rebuild
//! any snapshot that a session holds.

mod arrival;
mod cache_walk;
mod departure;

pub use arrival::Arrival;
pub use cache_walk::CacheWalk;
pub use departure::Departure;

/// Pages in one message: few enough that handling one does not keep a client waiting.
pub(crate) const PARCEL_PAGES: usize = 32;
