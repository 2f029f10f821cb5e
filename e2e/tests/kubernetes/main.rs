//! The chart and the operator on a real Kubernetes: the one whose kubeconfig is in DUNLIN_E2E_KUBECONFIG.
//!
//! The tests share one Helm release, which some of them change, so they run one at a time.

mod births;
mod clients;
mod failures;
mod isolation;
mod lifecycle;
mod main_job;
mod migrations;
mod mistakes;
mod namespace;
mod platform;
mod without_helm;
