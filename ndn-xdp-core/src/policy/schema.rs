//! How sections and keywords are declared, and how a file of them is read. Errors arise inside
//! the TOML or JSON reader, which is what gives them a line.

use std::path::Path;

use serde::de::{DeserializeOwned, DeserializeSeed, Deserializer, Error, Visitor};

use crate::{text, text::FileError};

/// Reads a key as its index among the known ones.
pub struct Key<'a> {
    pub known: &'static [&'static str],
    pub seen: &'a mut u64,
}

impl<'de> DeserializeSeed<'de> for Key<'_> {
    type Value = &'static str;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Self::Value, D::Error> {
        input.deserialize_str(self)
    }
}

impl Visitor<'_> for Key<'_> {
    type Value = &'static str;

    fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("a key")
    }

    fn visit_str<E: Error>(self, key: &str) -> Result<Self::Value, E> {
        let index = text::choose("key", key, self.known).map_err(|unknown| {
            let home =
                super::section_of(key).map(|section| format!("unknown key here; `{key}` belongs in [{section}]"));
            E::custom(home.unwrap_or(unknown))
        })?;
        if *self.seen & 1 << index != 0 {
            return Err(E::custom(format!("`{key}` is given twice")));
        }
        *self.seen |= 1 << index;
        Ok(self.known[index])
    }
}

/// Declares a table whose keys are optional and ignore letter case.
#[macro_export]
macro_rules! section {
    ($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $key:ident: $type:ty = $default:expr,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, serde::Serialize)]
        pub struct $name { $($(#[$meta])* pub $key: $type,)* }

        impl $name {
            pub const KEYS: &[&str] = &[$(stringify!($key)),*];
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                struct Table;
                impl<'de> serde::de::Visitor<'de> for Table {
                    type Value = $name;

                    fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                        write!(out, "a table with any of the keys {}", $name::KEYS.join(", "))
                    }

                    fn visit_map<M: serde::de::MapAccess<'de>>(self, mut table: M) -> Result<$name, M::Error> {
                        use $crate::policy::schema::Key;
                        let mut section = $name::default();
                        let mut seen = 0;
                        while let Some(key) = table.next_key_seed(Key { known: $name::KEYS, seen: &mut seen })? {
                            $(if key == stringify!($key) {
                                section.$key = table.next_value()?;
                            })*
                        }
                        Ok(section)
                    }
                }
                input.deserialize_map(Table)
            }
        }
    };
}
pub use section;

/// Declares a choice of words that ignore letter case.
#[macro_export]
macro_rules! keywords {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(word: &str) -> Result<Self, String> {
                Ok(Self::ALL[$crate::text::choose("value", word, &[$($word),*])?])
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.pad(match self { $(Self::$variant => $word,)* })
            }
        }

        $crate::text::serde_as_text!($name, concat!("one of", $(" \"", $word, "\""),*));
    };
}
pub use keywords;

/// An error that no single value showed, at the first line that sets its key.
pub fn fault(path: &Path, text: &str, key: &str, cause: &str) -> FileError {
    let last = key.rsplit('.').next().unwrap_or(key);
    let sets_key = |line: &str| {
        let code = line.split('#').next().unwrap_or_default().to_lowercase().replace(['"', ' ', '\t'], "");
        ["=", ":", "]]"].iter().any(|after| code.contains(&format!("{last}{after}")))
    };
    FileError::new(path, text.lines().position(sets_key).map(|index| index + 1), format!("{key}: {cause}"))
}

/// Reads TOML, or JSON if the text starts with a brace.
pub fn parse<T: DeserializeOwned>(path: &Path, text: &str) -> Result<T, FileError> {
    let with_key = |key: &serde_path_to_error::Path, cause: &str| match key.to_string().as_str() {
        "." | "?" => cause.to_owned(),
        key => format!("{}: {cause}", key.trim_end_matches(".?")),
    };
    if text.trim_start().starts_with('{') {
        let fail = |error: &serde_json::Error, cause| FileError::new(path, Some(error.line()), cause);
        let mut reader = serde_json::Deserializer::from_str(text);
        let value = serde_path_to_error::deserialize(&mut reader)
            .map_err(|error| fail(error.inner(), with_key(error.path(), &text::json_cause(error.inner()))))?;
        reader.end().map_err(|error| fail(&error, text::json_cause(&error)))?;
        return Ok(value);
    }
    let line = |error: &toml::de::Error| error.span().map(|span| text::line_at(text, span.start));
    let reader = toml::Deserializer::parse(text).map_err(|error| {
        let source = line(&error).and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
        let source: String = source.trim().chars().take(60).collect();
        FileError::new(path, line(&error), format!("{} in `{source}`", error.message()))
    })?;
    serde_path_to_error::deserialize(reader).map_err(|error| {
        let cause = match error.inner().message() {
            "invalid type: map, expected a sequence" => "expected a list; head each table of one with double brackets",
            other => other,
        };
        FileError::new(path, line(error.inner()), with_key(error.path(), cause))
    })
}
