//! ndn-xdp answers repeated NDN Interests from a Content Store in the Linux kernel.
//!
//! The product is the `ndn-xdp` command. This library has no stable API.

mod agent;
mod bounded;
mod cache;
mod cli;
mod controller;
mod credentials;
mod defence;
mod doctor;
mod forwarder;
mod kernel;
#[doc(hidden)]
pub mod lab;
mod name;
mod nats;
mod policy;
mod sim;
mod store;
mod text;
mod topology;

#[doc(hidden)]
pub use cli::main;
