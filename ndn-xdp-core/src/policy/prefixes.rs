//! A list of prefixes that is searched for each Data packet.

use std::ops::Deref;

use serde::{Deserialize, Serialize};

use crate::name::Name;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<Name>", into = "Vec<Name>")]
pub struct Prefixes {
    listed: Vec<Name>,
    /// In order, less those that are under another. So only the last that is not above a name can be its prefix.
    outermost: Vec<Name>,
}

impl Prefixes {
    pub fn covers(&self, name: &[u8]) -> bool {
        let not_above = self.outermost.partition_point(|prefix| prefix.as_bytes() <= name);
        self.outermost[..not_above].last().is_some_and(|prefix| prefix.is_prefix_of(name))
    }
}

impl From<Vec<Name>> for Prefixes {
    fn from(listed: Vec<Name>) -> Self {
        let mut outermost = listed.clone();
        outermost.sort_unstable();
        outermost.dedup_by(|later, earlier| earlier.is_prefix_of(later.as_bytes()));
        Self { listed, outermost }
    }
}

impl From<Prefixes> for Vec<Name> {
    fn from(prefixes: Prefixes) -> Self {
        prefixes.listed
    }
}

impl Deref for Prefixes {
    type Target = [Name];

    fn deref(&self) -> &[Name] {
        &self.listed
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_search_equals_a_look_at_each(listed in prop::collection::vec("(/[ab]{1,2}){1,3}", 0..12), uri in "(/[ab]{1,2}){1,4}") {
            let (listed, name): (Vec<Name>, Name) = (listed.iter().map(|uri| uri.parse().unwrap()).collect(), uri.parse().unwrap());
            let expected = listed.iter().any(|prefix| prefix.is_prefix_of(name.as_bytes()));
            prop_assert_eq!(Prefixes::from(listed).covers(name.as_bytes()), expected);
        }
    }
}
