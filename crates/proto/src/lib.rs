//! Identifiers, and the contracts between Dunlin's processes. Also the few hooks by which tests
//! reach into those processes. Holds no policy.

pub mod crash_point;
mod dialect;
mod ids;
mod level;
pub mod link;
pub mod safeguard;
pub mod sqlstate;
pub mod text;
pub mod threads;
pub mod transport;
pub mod unknown;
pub mod values;

pub use dialect::Dialect;
pub use ids::{
    CatalogId, CellId, CellName, Epoch, Incarnation, InvalidId, InvalidName, LayerId, MoveId, Version,
};
pub use level::Level;

/// Messages and services generated from `proto/`.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("dunlin.v1");
}

impl v1::Basis {
    /// What the session has that does not outlive its node, if anything, in the words of an error message.
    pub fn kept_only_on_node(&self) -> Option<&'static str> {
        let all = [
            (self.has_temp_objects, "temporary tables"),
            (self.has_locks, "advisory locks"),
            (self.is_listening, "notifications"),
        ];
        all.into_iter().find_map(|(has, what)| has.then_some(what))
    }
}

impl v1::Op {
    /// Whether this reads on in the result of an earlier operation. A cancel that came between the two is meant for it,
    /// and its time counts towards the same statement.
    pub fn continues_statement(&self) -> bool {
        matches!(self.kind, Some(v1::op::Kind::Fetch(_)))
    }
}
