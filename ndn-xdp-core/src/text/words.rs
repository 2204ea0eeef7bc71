//! The words and values of settings, as people write them.

/// The index of `word` among `known`, ignoring letter case and the choice of `-` or `_`. The error
/// suggests the nearest, if any is near.
pub fn choose(what: &str, word: &str, known: &[&str]) -> Result<usize, String> {
    let plain = |word: &str| word.trim().to_lowercase().replace('_', "-");
    let wanted: String = plain(word).chars().take(64).collect();
    if let Some(index) = known.iter().position(|known| plain(known) == wanted) {
        return Ok(index);
    }
    let likeness = |known: &str| strsim::jaro_winkler(&plain(known), &wanted);
    let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    let guess = nearest.filter(|known| likeness(known) > 0.7).map(|known| format!("; did you mean `{known}`?"));
    let shown: String = word.chars().take(64).collect();
    Err(format!("unknown {what} `{shown}`{} (valid: {})", guess.unwrap_or_default(), known.join(", ")))
}

/// Stores a type as its `Display` text, and reads it by `FromStr`. Numbers are read as their digits.
#[macro_export]
macro_rules! serde_as_text {
    ($type:ty, $expected:expr) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                out.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                input.deserialize_any($crate::text::Parsed($expected, std::marker::PhantomData))
            }
        }
    };
}
pub use serde_as_text;

pub struct Parsed<T>(pub &'static str, pub std::marker::PhantomData<T>);

impl<T: std::str::FromStr<Err = String>> serde::de::Visitor<'_> for Parsed<T> {
    type Value = T;

    fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(self.0)
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.trim().parse().map_err(E::custom)
    }

    fn visit_i64<E: serde::de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: serde::de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: serde::de::Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}
