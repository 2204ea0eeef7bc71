//! Defences: observations in, verdicts out. They do no I/O and read no clock.

pub mod pollution;
