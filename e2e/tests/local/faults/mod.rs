//! The fault suite: real processes under continuous moves and faults, judged by their clients' history.

mod clients;
mod fleet;
mod nemesis;
mod safeguards;
mod storm;
