//! Why a call to the forwarder failed.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("cannot reach the forwarder at {0}: {1}")]
    Unreachable(String, String),
    #[error("the forwarder sent a Nack")]
    Nacked,
    #[error("the forwarder did not answer")]
    TimedOut,
    #[error("the forwarder refused the command ({0} {1})")]
    Refused(u64, String),
    #[error("the forwarder's report is not in NFD's format")]
    BadDataset,
}
