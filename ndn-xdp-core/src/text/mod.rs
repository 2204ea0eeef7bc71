//! Text as people save it, and text that is safe to show.

mod words;

use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

pub use self::words::{Parsed, choose, serde_as_text};

/// In characters.
const MAX_EXCERPT: usize = 80;
const MAX_MESSAGE: usize = 1200;

/// What is wrong with a file, and where.
#[derive(Debug, thiserror::Error)]
#[error("{file}{}: {}", line.map(|line| format!(", line {line}")).unwrap_or_default(), printable(cause))]
pub struct FileError {
    pub file: String,
    pub line: Option<usize>,
    pub cause: String,
}

impl FileError {
    pub fn new(path: &Path, line: Option<usize>, cause: impl ToString) -> Self {
        Self { file: printable(&path.to_string_lossy()), line, cause: abridged(&cause.to_string()) }
    }
}

/// Takes UTF-8 or UTF-16, with or without a byte-order mark, and makes every line end in `\n`.
pub fn decode(path: &Path, bytes: &[u8]) -> Result<String, FileError> {
    let (text, encoding, has_errors) = guess_encoding(bytes).decode(bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if has_errors {
        let line = text.find(char::REPLACEMENT_CHARACTER).map(|offset| line_at(&text, offset));
        return Err(FileError::new(
            path,
            line,
            format!("this is not valid {}; save the file as UTF-8", encoding.name()),
        ));
    }
    Ok(text)
}

/// The encoding of text that has no byte-order mark. Ours starts with ASCII, so a zero byte tells.
pub fn guess_encoding(start: &[u8]) -> &'static Encoding {
    match start {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    }
}

pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// What serde_json says, without the line and column that it appends.
pub fn json_cause(error: &serde_json::Error) -> String {
    error.to_string().replace(&format!(" at line {} column {}", error.line(), error.column()), "")
}

/// The start of a value, for a message.
pub fn excerpt(text: &str) -> String {
    text.char_indices().nth(MAX_EXCERPT).map_or_else(|| text.into(), |(end, _)| format!("{}…", &text[..end]))
}

/// A message without the middle of whatever long input it quotes. Its start has the place, and its end the cause.
pub fn abridged(message: &str) -> String {
    let head = message.char_indices().nth(MAX_MESSAGE / 2).map_or(message.len(), |(end, _)| end);
    let tail = message.char_indices().nth_back(MAX_MESSAGE / 2).map_or(0, |(start, _)| start);
    if head < tail { format!("{} … {}", &message[..head], &message[tail..]) } else { message.into() }
}

/// Escapes control characters, which a terminal would obey.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}
