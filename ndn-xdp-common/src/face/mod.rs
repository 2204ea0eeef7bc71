//! Faces, and how the forwarder answers each.
//!
//! A reply is never guessed from the Interest. An Interest that goes up leaves an [`Expectation`]. The
//! forwarder's answer meets it at egress, and shows by which path and in what frames that [`Face`] is served.

mod expectation;
mod framing;
mod key;
mod table;
mod unacked;

pub use expectation::{Approach, Expectation, ExpectationSet, Expected};
pub use framing::Framing;
pub use key::{
    Direction, FaceKey, check_inbound, check_outbound, check_sender, ends, is_delivered_anyway, is_for_us,
    is_link_scoped,
};
pub use table::{Allowance, Answerer, Backlog, Exit, Face, FaceSet, Host, Pace};
pub use unacked::Unacked;
