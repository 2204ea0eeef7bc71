//! What an operator can ask of a running agent: its socket, its reports, its alarms and its metrics.

pub mod alarms;
pub mod explain;
pub mod flood_report;
pub mod metrics;
pub mod network_report;
pub mod server;
pub mod share_report;
pub mod status;
pub mod verification_report;
