//! What an operator can ask of a running agent: its socket, its reports, its alarms and its metrics.

pub mod alarms;
pub mod dump;
pub mod explain;
pub mod face_list;
pub mod flood_report;
pub mod listing;
mod metrics;
mod metrics_server;
pub mod network_report;
pub(crate) mod server;
pub mod share_report;
pub mod socket;
pub mod status;
pub mod usage;
pub mod verification_report;
