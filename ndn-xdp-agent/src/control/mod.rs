//! What an operator can ask of a running agent: its socket, its reports, its alarms and its metrics.

pub mod alarm;
pub mod alarms;
pub mod counts;
pub mod dump;
pub mod dump_filter;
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
mod stream;
pub(crate) mod troubles;
pub mod usage;
pub mod verification_report;
