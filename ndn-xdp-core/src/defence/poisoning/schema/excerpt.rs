//! Quoting a schema in a message.

/// The start of a text that came from a file, for a message. It is longer than `text::excerpt`, so that most patterns show whole.
pub(super) fn excerpt(text: &str) -> String {
    const SHOWN: usize = 100;
    let start: String = text.chars().take(SHOWN).collect();
    if start.len() < text.len() { start + "..." } else { start }
}
