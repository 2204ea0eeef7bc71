//! Faces, and how the forwarder answers each.
//!
//! A reply is never guessed from the Interest. An Interest that goes up leaves an [`Expectation`]. The
//! forwarder's answer meets it at egress, and shows by which path and in what frames that [`Face`] is served.

mod addressing;
mod expectation;
mod framing;
mod key;
mod table;
mod unacked;

pub use self::{
    addressing::{check_inbound, check_outbound, check_sender, is_delivered_anyway, is_for_us},
    expectation::{Approach, Expectation, ExpectationSet, Expected},
    framing::Framing,
    key::{Direction, FaceKey, ends, is_link_scoped},
    table::{Allowance, Answerer, Exit, Face, FaceSet, Host},
    unacked::Unacked,
};
