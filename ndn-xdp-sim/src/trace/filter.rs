//! Conditions that a row must meet.

use std::{fmt, str::FromStr};

use ndn_xdp_core::text::serde_as_text;

/// The longer come first, as `<=` starts with `<`.
const RELATIONS: [&str; 8] = ["!=", "^=", "<=", ">=", "==", "=", "<", ">"];

/// `COLUMN=A|B`, `COLUMN!=A|B`, `COLUMN^=START`, or a comparison with a number or a time.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    pub(super) column: String,
    pub(super) relation: &'static str,
    pub(super) value: String,
}

impl FromStr for Filter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = text.char_indices().find_map(|(at, _)| {
            RELATIONS.into_iter().find(|relation| text[at..].starts_with(relation)).map(|relation| (at, relation))
        });
        let (at, relation) = found
            .filter(|&(at, _)| at > 0)
            .ok_or("expected a column, then =, !=, ^=, <, <=, > or >=, then a value, as in status=200")?;
        Ok(Self { column: text[..at].trim().into(), relation, value: text[at + relation.len()..].trim().into() })
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}{}", self.column, self.relation, self.value)
    }
}

serde_as_text!(Filter, "a condition, such as \"status=200\"");

impl Filter {
    pub(super) fn title(&self) -> &str {
        &self.column
    }
}
