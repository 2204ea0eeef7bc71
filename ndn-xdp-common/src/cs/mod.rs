//! The Content Store in the kernel: how Data is found and kept, and what is kept out.

pub mod admission;
pub mod forgery;
pub mod index;
pub mod no_cache_note;
pub mod record;
