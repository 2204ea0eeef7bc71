//! Errors in a trace.

use std::io;

/// What is wrong with a trace, and on which line.
pub(super) struct TraceError {
    pub(super) line: Option<usize>,
    pub(super) cause: String,
}

impl TraceError {
    pub(super) fn at(line: usize, cause: impl ToString) -> Self {
        Self { line: Some(line), cause: cause.to_string() }
    }
}

impl From<String> for TraceError {
    fn from(cause: String) -> Self {
        Self { line: None, cause }
    }
}

impl From<io::Error> for TraceError {
    fn from(error: io::Error) -> Self {
        format!("cannot read it: {error}").into()
    }
}
