//! CellMigration.

use dunlin_catalog::{MoveStep, Strategy};
use dunlin_master::moves::Progress;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, MicroTime, ObjectMeta};
use kube::{CustomResource, KubeSchema, Resource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// One move of one cell.
#[derive(CustomResource, KubeSchema, Clone, Debug, Deserialize, Serialize)]
#[kube(
    group = "dunlin.dev",
    version = "v1alpha1",
    kind = "CellMigration",
    doc = "Moves a TenantCell to another node while its clients keep working. Deleting it cancels the move.",
    namespaced,
    shortname = "cmig",
    category = "dunlin",
    status = "CellMigrationStatus",
    printcolumn(name = "Cell", type_ = "string", json_path = ".spec.cell"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "From", type_ = "string", json_path = ".status.from"),
    printcolumn(name = "To", type_ = "string", json_path = ".status.to"),
    printcolumn(name = "Strategy", type_ = "string", json_path = ".status.strategy"),
    printcolumn(name = "Held-Micros", type_ = "integer", json_path = ".status.holdMicros"),
    printcolumn(name = "Rounds", type_ = "integer", json_path = ".status.rounds", priority = "1"),
    printcolumn(name = "Bytes", type_ = "integer", json_path = ".status.bytes", priority = "1"),
    printcolumn(
        name = "Transactions",
        type_ = "integer",
        json_path = ".status.transactions",
        priority = "1"
    ),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Reason", type_ = "string", json_path = ".spec.reason"),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.message", priority = "1")
)]
#[x_kube(validation = Rule::new("self == oldSelf").message("a CellMigration cannot be changed; delete it and make another"))]
#[serde(rename_all = "camelCase")]
pub struct CellMigrationSpec {
    /// The TenantCell to move, in this namespace.
    #[schemars(length(min = 1, max = 63))]
    pub cell: String,
    /// The node to move it to. Default: the one with the fewest cells.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub to: Option<String>,
    /// When the cell's cache is copied: before the hand-over (`IterativeCopy`), after it (`CacheFetch`),
    /// or not at all (`StopAndCopy`). `Auto` chooses by the state of the cell and its node.
    #[serde(default)]
    pub strategy: MoveStrategy,
    /// Why, for people to read.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512))]
    pub reason: Option<String>,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub enum MoveStrategy {
    #[default]
    Auto,
    IterativeCopy,
    CacheFetch,
    StopAndCopy,
}

#[derive(JsonSchema, Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
pub enum MovePhase {
    #[default]
    Pending,
    Copying,
    Filling,
    Succeeded,
    Failed,
}

/// How a move is going, or went.
#[derive(JsonSchema, Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase", default)]
pub struct CellMigrationStatus {
    /// The source serves while it is `Copying`, and the destination while its cache is `Filling`.
    pub phase: MovePhase,
    /// What the move is waiting for, or why it failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// The source node.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// The destination node.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<String>,
    /// The strategy that is used, which is never `Auto`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub strategy: Option<MoveStrategy>,
    /// How long the cell's clients were held at the hand-over, in microseconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hold_micros: Option<i64>,
    /// When the hold ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub handed_over_at: Option<MicroTime>,
    /// Rounds of copying.
    pub rounds: i64,
    /// Bytes sent to the destination.
    pub bytes: i64,
    /// Bytes expected in all.
    pub total_bytes: i64,
    /// Client sessions that moved with the cell.
    pub sessions: i64,
    /// Open transactions that moved with the cell.
    pub transactions: i64,
    /// `Succeeded`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

impl CellMigration {
    /// One that Kubernetes will name, and will delete with its cell.
    pub fn of(cell: &super::TenantCell, spec: CellMigrationSpec) -> Self {
        let metadata = ObjectMeta {
            generate_name: Some(format!("{}-", cell.name_any())),
            namespace: cell.namespace(),
            owner_references: cell.owner_ref(&()).map(|owner| vec![owner]),
            ..ObjectMeta::default()
        };
        Self { metadata, spec, status: None }
    }

    pub fn is_finished(&self) -> bool {
        self.status.as_ref().is_some_and(CellMigrationStatus::is_finished)
    }
}

impl CellMigrationStatus {
    pub fn is_finished(&self) -> bool {
        matches!(self.phase, MovePhase::Succeeded | MovePhase::Failed)
    }

    pub fn with_message(phase: MovePhase, message: impl ToString) -> Self {
        Self { phase, message: Some(message.to_string()), ..Self::default() }
    }

    /// One sentence on a move that has succeeded.
    pub fn summary(&self) -> String {
        let [from, to] = [&self.from, &self.to].map(|node| node.as_deref().unwrap_or_default());
        match (self.strategy, self.hold_micros) {
            (Some(strategy), Some(micros)) => format!(
                "moved from {from} to {to} by {strategy:?}; clients were held for {:.1} ms \
                 (sessions carried: {}, open transactions: {})",
                micros as f64 / 1000.0,
                self.sessions,
                self.transactions
            ),
            _ => format!("moved from {from} to {to}"),
        }
    }
}

impl From<Progress> for CellMigrationStatus {
    fn from(progress: Progress) -> Self {
        let (phase, intent, report, message) = match progress {
            Progress::Running(intent, report) => {
                let is_copying = report.as_ref().is_none_or(|report| report.step == MoveStep::Copying);
                let waiting = report
                    .as_ref()
                    .and_then(|report| report.waiting_for.as_ref())
                    .map(|what| format!("waiting for {what}"));
                (if is_copying { MovePhase::Copying } else { MovePhase::Filling }, intent, report, waiting)
            }
            Progress::Succeeded(intent, report) => (MovePhase::Succeeded, intent, report, None),
            Progress::Failed(intent, error) => (MovePhase::Failed, intent, None, Some(error)),
        };
        let status = Self {
            phase,
            message,
            from: Some(intent.from_name),
            to: Some(intent.to_name),
            ..Self::default()
        };
        let Some(report) = report else { return status };
        Self {
            strategy: Some(report.strategy.into()),
            hold_micros: report.hold_micros.map(|micros| micros as i64),
            handed_over_at: report.handed_over_at.and_then(|at| at.try_into().ok()).map(MicroTime),
            rounds: report.rounds.into(),
            bytes: report.bytes as i64,
            total_bytes: report.total_bytes as i64,
            sessions: report.sessions.into(),
            transactions: report.transactions.into(),
            ..status
        }
    }
}

impl From<MoveStrategy> for Strategy {
    fn from(strategy: MoveStrategy) -> Self {
        match strategy {
            MoveStrategy::Auto => Self::Auto,
            MoveStrategy::IterativeCopy => Self::IterativeCopy,
            MoveStrategy::CacheFetch => Self::CacheFetch,
            MoveStrategy::StopAndCopy => Self::StopAndCopy,
        }
    }
}

impl From<Strategy> for MoveStrategy {
    fn from(strategy: Strategy) -> Self {
        match strategy {
            Strategy::Auto => Self::Auto,
            Strategy::IterativeCopy => Self::IterativeCopy,
            Strategy::CacheFetch => Self::CacheFetch,
            Strategy::StopAndCopy => Self::StopAndCopy,
        }
    }
}
