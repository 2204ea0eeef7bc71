//! What the benchmark tells its programs to send. The lab includes this file too.

/// A run of frames that differ only in a number at the end of their name.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Script {
    /// The start of each frame.
    pub head: [u64; Script::HEAD / 8],
    /// Its last eight bytes, which need not be aligned.
    pub last_word: u64,
    pub last_word_at: u64,
    pub len: u32,
    pub number_at: u32,
    /// Each of the `count` numbers from `first` is used once, in a scattered order, and then again.
    pub first: u32,
    pub count: u32,
    /// For `bench_ask` and `bench_flood`: the least length of a reply, and how many frames it makes at most.
    pub reply_len: u32,
    pub limit: u32,
}

impl Script {
    pub const HEAD: usize = 128;
}
