//! Identifiers, and the gRPC contracts between Dunlin's processes. Holds no policy and no state.

pub mod crash_point;
mod ids;
pub mod sqlstate;
pub mod transport;
pub mod values;

pub use ids::{CellId, CellName, Epoch, Incarnation, InvalidId, InvalidName, LayerId, MoveId, Version};

/// Messages and services generated from `proto/`.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("dunlin.v1");
}
