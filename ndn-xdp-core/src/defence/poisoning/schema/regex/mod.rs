//! NDN regular expressions, which match whole components: `^<ndn>(<>*)<KEY><>{1,3}$`.
//!
//! The syntax and the choice among several matches are ndn-cxx's. We add `\1` within a pattern, for the components
//! that a group of another pattern has captured.

mod matching;
mod syntax;
mod tree;

use std::{fmt, str::FromStr};

use self::tree::{Atom, Bounds, ComponentSet, Group, Item, Piece, UNBOUNDED};
pub use self::{matching::Captures, tree::NameRegex};
use crate::text::excerpt;

/// Refuses a file whose patterns would take too much memory, before any of them is compiled.
pub fn check_total(file: &str) -> Result<(), String> {
    const MAX_EXPRESSIONS: usize = 4096;
    match file.matches('<').count() - file.matches("<>").count() {
        0..=MAX_EXPRESSIONS => Ok(()),
        count => Err(format!("its patterns have {count} components besides `<>`, over the limit of {MAX_EXPRESSIONS}")),
    }
}

impl NameRegex {
    /// Checks that this pattern has a group for each `\N` of another.
    pub fn check_references(&self, numbers: &[usize]) -> Result<(), String> {
        for &number in numbers.iter().filter(|&&number| number != 0) {
            match self.groups.get(number - 1) {
                None => return Err(format!("there is no group \\{number} in `{}`", excerpt(&self.text))),
                Some(Group::Optional) => {
                    return Err(format!(
                        "a reference to an optional group, as \\{number} of `{}` is, is not supported; put the `?` or \
                         `*` inside the parentheses",
                        excerpt(&self.text)
                    ));
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// The groups of another pattern that this one refers to.
    pub fn references(&self) -> &[usize] {
        &self.references
    }

    /// For a pattern that has no other to refer to.
    pub fn check_standalone(&self) -> Result<(), String> {
        match self.references.first() {
            Some(number) => Err(format!("`{}` has no other pattern for \\{number} to refer to", excerpt(&self.text))),
            None => Ok(()),
        }
    }
}

impl FromStr for NameRegex {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        syntax::parse(text).map_err(|cause| format!("`{}` is not a name pattern: {cause}", excerpt(text)))
    }
}

impl fmt::Display for NameRegex {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.text)
    }
}

impl fmt::Debug for NameRegex {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(out)
    }
}

impl PartialEq for NameRegex {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for NameRegex {}

crate::text::serde_as_text!(NameRegex, "a name pattern in single quotes, such as '^<video><>*$'");

/// A name that is made of captures and components, such as `\1<KEY>\2`.
#[derive(Clone, PartialEq, Eq)]
pub struct Template(Vec<Piece>);

impl Template {
    pub fn parse(text: &str, regex: &NameRegex) -> Result<Self, String> {
        let pieces = syntax::parse_template(text).map_err(|cause| format!("`{}`: {cause}", excerpt(text)))?;
        for piece in &pieces {
            if let Piece::Capture(number) = piece {
                regex.check_references(&[*number])?;
            }
        }
        Ok(Self(pieces))
    }

    pub fn expand(&self, captures: &Captures) -> Vec<u8> {
        let parts = self.0.iter().map(|piece| match piece {
            Piece::Literal(name) => name.as_bytes(),
            Piece::Capture(number) => captures.get(*number),
        });
        parts.flatten().copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::{
        super::{Steps, TooCostly},
        *,
    };
    use crate::name::Name;

    fn name(uri: &str) -> Name {
        uri.parse().unwrap()
    }

    fn expansion(pattern: &str, template: &str, uri: &str) -> Option<String> {
        let regex: NameRegex = pattern.parse().unwrap();
        let captures = regex.first_match(name(uri).as_bytes(), &mut Steps::new()).unwrap()?;
        Some(Name::from_components(&Template::parse(template, &regex).unwrap().expand(&captures)).to_string())
    }

    #[test]
    fn each_item_takes_as_much_as_it_can_from_the_left() {
        for (pattern, template, uri, expected) in [
            ("^(<>*)<KEY><>{1,3}$", r"\1", "/a/KEY/b/KEY/1", Some("/a/KEY/b")),
            ("^([^<KEY>]*)<KEY>(<>*)", r"\2<x>\1", "/a/KEY/b/KEY/1", Some("/b/KEY/1/x/a")),
            ("^(<a>?(<a><b>)?)(<>*)$", r"\3", "/a/b/c", Some("/c")),
            ("<a>(<>)", r"\1", "/a/1/a/2", Some("/1")),
            ("<a>(<>)", r"\1", "/x/a/1/a/2", Some("/2")),
            ("^(<><x>)+$", r"\1", "/1/x/2/x", Some("/2/x")),
            (r"^<(.*)\.(.*)>(<>)$", r"\2\1\3", "/ucla.edu/v=3", Some("/edu/ucla/v=3")),
            ("^<%C1.Router><seg=[0-9]+>$", r"\0", "/%C1.Router/seg=7", Some("/%C1.Router/seg=7")),
            ("^<a|ab>$", r"\0", "/ab", Some("/ab")),
            ("^<a>$", r"\0", "/aa", None),
            ("^[<a><b>]{,2}$", r"\0", "/a/b/a", None),
            ("^<>{2,}$", r"\0", "/a", None),
        ] {
            assert_eq!(expansion(pattern, template, uri).as_deref(), expected, "{pattern} on {uri}");
        }
    }

    #[test]
    fn a_reference_may_be_met_by_any_match() {
        let (data, signer): (NameRegex, NameRegex) = ("^(<>*)".parse().unwrap(), r"^\1<KEY><>$".parse().unwrap());
        let may_sign = |key: &str| {
            let mut is_signer =
                |captures: &Captures, steps: &mut Steps| signer.matches(name(key).as_bytes(), captures, steps);
            data.any_match(name("/a/b/c").as_bytes(), &mut Steps::new(), &mut is_signer).unwrap()
        };
        assert_eq!(["/a/KEY/1", "/a/b/c/KEY/1", "/b/KEY/1", "/a/c/KEY/1"].map(may_sign), [true, true, false, false]);
    }

    #[test]
    fn a_costly_match_is_given_up_but_the_usual_ones_fit_the_longest_name() {
        let longest = name(&"/...".repeat(256));
        let result =
            |pattern: &str| pattern.parse::<NameRegex>().unwrap().is_match(longest.as_bytes(), &mut Steps::new());
        assert_eq!(result("^(<>+)+<x>$"), Ok(false));
        assert_eq!(result("^(<>*)(<>*)(<>*)(<>*)<x>"), Err(TooCostly));
        assert_eq!(result("^([^<KEY>]*)<nlsr>(<>*)<KEY><><><>$"), Ok(false));
    }

    #[test]
    fn what_is_not_supported_is_named() {
        let deep = "(".repeat(20) + &")".repeat(20);
        for (pattern, expected) in [
            ("/a/b", "write /a/b as ^<a><b>"),
            ("^<a", "`<` is never closed"),
            ("(<a>", "`(` is never closed"),
            ("<a>|<b>", "unexpected `|`"),
            ("<a>{3,2}", "{3,2} is no number of repeats"),
            ("<(?=a)a>", "look-around"),
            ("<a)|(b>", "`<a)|(b>`"),
            (&deep, "nested more than 16 deep"),
            (&"<a>".repeat(400), "limit of 1024 bytes"),
        ] {
            let error = pattern.parse::<NameRegex>().unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
        let regex: NameRegex = "^(<a>)?(<b>)".parse().unwrap();
        assert!(regex.check_references(&[1]).unwrap_err().contains("optional group"));
        assert!(regex.check_references(&[2, 3]).unwrap_err().contains(r"no group \3"));
    }
}
