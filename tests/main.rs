//! The built binary and the real kernel, in network namespaces. `cargo xtask test` runs these.

#[macro_use]
mod support;

mod admission;
mod captures;
mod commands;
mod crowds;
mod differential;
mod faces;
mod flood_accounts;
mod floods;
mod fragments;
mod framing;
mod handover;
mod hints;
mod instructions;
mod interfaces;
mod lifecycle;
mod links;
mod minindn;
mod network;
mod nfd;
mod nfd_poisoning;
mod observing;
mod offline;
mod operator;
mod outside;
mod poisoning;
mod pollution;
mod prefixes;
mod programs;
mod provenance;
mod reliability;
mod rules;
mod shaping;
mod shares;
mod shedding;
mod signatures;
mod soak;
mod stress;
mod tagging;
mod trust;
mod udp;
mod upgrade;
mod xdp_tx;
