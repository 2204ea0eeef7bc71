//! The steps of the programs' pipelines. Each takes only the parts of the working memory that it needs.

#[macro_use]
pub mod faces;

pub mod admission;
pub mod arrival;
pub mod compose;
pub mod dump;
pub mod events;
pub mod expectations;
pub mod forgery;
pub mod fragments;
pub mod handover;
pub mod hint;
pub mod lookup;
pub mod no_cache;
pub mod parse;
pub mod pit_accounts;
pub mod pit_in;
pub mod pit_out;
pub mod prefilter;
pub mod reliability;
pub mod roles;
pub mod send;
pub mod shaper;
pub mod splice;
pub mod vlans;
