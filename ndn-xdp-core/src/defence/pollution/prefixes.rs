//! Naming the prefixes that an attack is under, from a sample of its names.

use std::collections::BTreeMap;

use ndn_xdp_common::hash::scramble;

use crate::{name, name::Name};

const SAMPLE: usize = 128;
const MAX_DEPTH: usize = 8;
/// A prefix is named if it holds one in this many of the sample.
const SHARE: usize = 8;

#[derive(Default)]
pub struct NameSample {
    names: Vec<Name>,
    offered: u64,
}

impl NameSample {
    /// Every name that is offered has the same chance of being in the sample.
    pub fn offer(&mut self, components: &[u8]) {
        self.offered += 1;
        if self.names.len() < SAMPLE {
            self.names.push(Name::from_components(components));
        } else if let Some(name) = self.names.get_mut((scramble(self.offered) % self.offered) as usize) {
            *name = Name::from_components(components);
        }
    }

    /// The longest prefixes that each hold a good share of the sample, or else `/`.
    pub fn prefixes(&self) -> Vec<Name> {
        let mut left: Vec<&[u8]> = self.names.iter().map(Name::as_bytes).collect();
        let mut found = Vec::new();
        for depth in (0..MAX_DEPTH).rev() {
            let mut counts: BTreeMap<&[u8], usize> = BTreeMap::new();
            for name in &left {
                // A whole name is not yet a prefix.
                let end =
                    name::components(name).nth(depth).map(|last| last.value.end()).filter(|&end| end < name.len());
                if let Some(end) = end {
                    *counts.entry(&name[..end]).or_default() += 1;
                }
            }
            for (prefix, _) in counts.into_iter().filter(|&(_, count)| count * SHARE >= self.names.len()) {
                left.retain(|name| !name.starts_with(prefix));
                found.push(Name::from_components(prefix));
            }
        }
        if found.is_empty() { vec![Name::default()] } else { found }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_the_deepest_common_prefixes() {
        let mut sample = NameSample::default();
        for number in 0..3000 {
            let uri = [format!("/video/cold/{number}"), format!("/junk/{number}/x"), format!("/{number}")];
            sample.offer(uri[number % 3].parse::<Name>().unwrap().as_bytes());
        }
        assert_eq!(sample.prefixes().iter().map(Name::to_string).collect::<Vec<_>>(), ["/video/cold", "/junk"]);
    }
}
