//! Which frames a dump is of.

use ndn_xdp_core::{name::Name, policy::FaceUri};
use serde::{Deserialize, Serialize};

/// A frame is dumped if it matches one of the prefixes, if there are any, and likewise one of the faces.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DumpFilter {
    pub prefixes: Vec<Name>,
    pub faces: Vec<FaceUri>,
    pub wants_bytes: bool,
}
