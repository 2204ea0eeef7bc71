//! Trust on real networks: other people's schemas, the testbed's keys, and mistakes in the policy.

mod files;
mod forwarders_store;
mod mistakes;
mod peers;
mod public_testbed;
mod reloads;
