//! The agent's part in limiting floods.

mod blind_spots;
pub mod controller;
pub mod pushback;
