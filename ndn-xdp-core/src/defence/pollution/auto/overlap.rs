//! How much of what one face asks for, other faces ask for too.

pub const MAX_REFERENCES: usize = 63;
/// A reference face has a say once it has seen this many of a face's requests, or most of them.
const ENOUGH: f32 = 128.0;

#[derive(Clone)]
pub struct Overlap {
    pub requests: f32,
    /// The latest of those, which `witnessed` does not have yet.
    unwitnessed: f32,
    /// How many of those were for a name that each reference face had lately asked for.
    shared: [f32; MAX_REFERENCES],
    /// How many of them each reference face was awake for.
    witnessed: [f32; MAX_REFERENCES],
}

impl Default for Overlap {
    fn default() -> Self {
        Self { requests: 0.0, unwitnessed: 0.0, shared: [0.0; MAX_REFERENCES], witnessed: [0.0; MAX_REFERENCES] }
    }
}

pub fn each_reference(mut references: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let reference = (references != 0).then(|| references.trailing_zeros() as usize);
        references &= references.wrapping_sub(1);
        reference
    })
}

impl Overlap {
    pub fn add(&mut self, askers: u64) {
        self.requests += 1.0;
        self.unwitnessed += 1.0;
        each_reference(askers).for_each(|reference| self.shared[reference] += 1.0);
    }

    pub fn witness(&mut self, awake: u64) {
        let requests = std::mem::take(&mut self.unwitnessed);
        each_reference(awake).for_each(|reference| self.witnessed[reference] += requests);
    }

    /// The share of the requests that a third of `references` each had in common with this face. A
    /// smaller group cannot raise it by asking for each other's names. It takes two reference faces.
    pub fn share(&self, references: u64) -> Option<f32> {
        let witnesses =
            each_reference(references).filter(|&reference| self.witnessed[reference] > ENOUGH.min(self.requests / 2.0));
        let mut shares = [0.0; MAX_REFERENCES];
        let count = shares
            .iter_mut()
            .zip(witnesses)
            .map(|(to, reference)| *to = self.shared[reference] / self.witnessed[reference])
            .count();
        (count > 1).then(|| *shares[..count].select_nth_unstable_by((count - 1) / 3, |a, b| b.total_cmp(a)).1)
    }

    /// Lets older requests fade, so that the evidence is that of at most `requests`.
    pub fn limit_to(&mut self, requests: f32) {
        let retained = requests / self.requests;
        if retained < 1.0 {
            self.requests = requests;
            self.shared.iter_mut().chain(&mut self.witnessed).for_each(|count| *count *= retained);
        }
    }
}
