//! What a replay is to report.

use super::extent::Extent;

#[derive(Default)]
pub struct Options {
    /// The start of the trace, which fills the stores and is not counted.
    pub warm_up: Option<Extent>,
    /// The step of a series over time.
    pub every: Option<Extent>,
    pub by_face: bool,
    /// How many components a prefix has.
    pub by_prefix: Option<usize>,
    pub has_belady: bool,
}
