//! How soon a name will be asked for again, learned from the traffic itself.
//!
//! Names are grouped by how often they have been asked for (their class) and by how long ago (their
//! age, counted in requests). For each group we measure the rate at which its names return. Where
//! that depends on age alone the result is LRU, and where it depends on class alone, LFU.

use std::sync::LazyLock;

const STEADY_CLASSES: usize = 24;
const RISING_CLASSES: usize = 8;
/// A name that is expected to be followed has a class for each count up to this, as a small group asks once each.
const FOLLOWED_CLASSES: usize = 8;
const FIRST_FOLLOWED: usize = STEADY_CLASSES + RISING_CLASSES;
/// The class of a name that its face asks for again in the same order as before.
pub const LOOP_CLASS: u8 = (FIRST_FOLLOWED + FOLLOWED_CLASSES) as u8;
const CLASSES: usize = LOOP_CLASS as usize + 1;
/// Each doubling of age has 2^FINENESS bands.
const FINENESS: u32 = 2;
const BANDS: usize = 14 << FINENESS;
const FRACTION_BITS: u32 = f32::MANTISSA_DIGITS - 1 - FINENESS;
/// Ages are measured against the store's size, or this. A few requests more or less say nothing about a name.
const MIN_CAPACITY: usize = 64;
/// How many returns it takes to outweigh a guess: for one group, and for a whole class or band.
const GROUP_DOUBT: f64 = 8.0;
const FACTOR_DOUBT: f64 = 8.0;
/// Noise makes some later band look a little better than any, so only a much better one is waited for.
const WORTH_WAITING: f64 = 4.0;

/// Two classes for each doubling of the count. Class 0 is for names that nobody has asked for.
pub fn class_of(count: f32) -> u8 {
    let steps = ((count + 0.5).max(1.0).to_bits() - 1_f32.to_bits()) >> (f32::MANTISSA_DIGITS - 2);
    if count == 0.0 { 0 } else { steps.clamp(1, STEADY_CLASSES as u32 - 1) as u8 }
}

/// The class of a name that has lately had far more requests than its past explains.
pub fn rising_class_of(recent: f32) -> u8 {
    (STEADY_CLASSES + usize::from(class_of(recent)).saturating_sub(2)).min(FIRST_FOLLOWED - 1) as u8
}

/// The class of a young name whose first asker's new names are usually soon asked for again.
pub fn followed_class_of(count: f32) -> Option<u8> {
    let count = (count + 0.5) as usize;
    (1..=FOLLOWED_CLASSES).contains(&count).then_some((FIRST_FOLLOWED + count - 1) as u8)
}

#[derive(Clone, Copy, Default)]
struct Observations {
    returns: f64,
    /// Waits that ended in this band less those that began in it, and the same weighted by how
    /// far into the band. The time spent in every band follows from these.
    ends: f64,
    depth: f64,
}

type Grid<T> = [[T; BANDS]; CLASSES];

#[derive(Clone)]
struct ForecastClass {
    /// Since the last refit.
    observations: [Observations; BANDS],
    evidence: [Evidence; BANDS],
}

impl Default for ForecastClass {
    fn default() -> Self {
        Self { observations: [Observations::default(); BANDS], evidence: [Evidence::default(); BANDS] }
    }
}

#[derive(Clone)]
pub struct Forecast {
    /// Turns an age into a position, which starts at 1.
    scale: f32,
    /// A class takes memory once a name has been in it.
    classes: [Option<Box<ForecastClass>>; CLASSES],
    rates: Box<Grid<f32>>,
}

fn band_start(band: usize) -> f64 {
    f32::from_bits(1_f32.to_bits() + ((band as u32) << FRACTION_BITS)).into()
}

fn band_width(band: usize) -> f64 {
    band_start(band + 1) - band_start(band)
}

impl Forecast {
    pub fn new(capacity: usize) -> Self {
        // It is the same for every router, and a simulation may have thousands.
        static WITHOUT_EVIDENCE: LazyLock<Forecast> = LazyLock::new(|| {
            let rates = Box::new([[0.0; BANDS]; CLASSES]);
            let mut forecast = Forecast { scale: 0.0, classes: [const { None }; CLASSES], rates };
            forecast.refit(1.0);
            forecast
        });
        Self { scale: 8.0 / capacity.max(MIN_CAPACITY) as f32, ..WITHOUT_EVIDENCE.clone() }
    }

    /// The band of an age, and how far through it the age is, from 0 to 1.
    fn locate(&self, age: u32) -> (usize, f32) {
        let bits = (age as f32 * self.scale + 1.0).to_bits() - 1_f32.to_bits();
        let bits = bits.min(((BANDS as u32 - 1) << FRACTION_BITS) - 1);
        ((bits >> FRACTION_BITS) as usize, (bits % (1 << FRACTION_BITS)) as f32 / (1 << FRACTION_BITS) as f32)
    }

    /// The hits that a slot earns for each request that passes, by holding such a name for as long as that pays best.
    pub fn worth(&self, class: u8, age: u32) -> f32 {
        let (band, part) = self.locate(age);
        let row = &self.rates[usize::from(class)];
        row[band] + part * (row[band + 1] - row[band])
    }

    /// Notes that a name went unasked from one age to another.
    pub fn waited(&mut self, class: u8, from: u32, to: u32) {
        for (age, sign) in [(from, -1.0), (to, 1.0)] {
            let (band, part) = self.locate(age);
            let observed = self.observed(class, band);
            observed.ends += sign;
            observed.depth += sign * f64::from(part);
        }
    }

    pub fn returned(&mut self, class: u8, age: u32) {
        let band = self.locate(age).0;
        self.observed(class, band).returns += 1.0;
    }

    fn observed(&mut self, class: u8, band: usize) -> &mut Observations {
        &mut self.classes[usize::from(class)].get_or_insert_default().observations[band]
    }

    /// Brings the rates up to date. Earlier evidence counts for the share `retained` of what it did.
    pub fn refit(&mut self, retained: f64) {
        let mut evidence = [[Evidence::default(); BANDS]; CLASSES];
        for (class, copy) in self.classes.iter_mut().zip(&mut evidence) {
            let Some(ForecastClass { observations, evidence: past }) = class.as_deref_mut() else { continue };
            let latest = measure(&std::mem::replace(observations, [Observations::default(); BANDS]));
            for (past, latest) in past.iter_mut().zip(latest) {
                *past = Evidence {
                    returns: past.returns * retained + latest.returns,
                    time: past.time * retained + latest.time,
                };
            }
            *copy = *past;
        }
        let (of_class, of_band) = fit_product(&evidence);
        for class in 1..CLASSES {
            // How far one band is from the fit is the best guess for how far the next is.
            let mut deviation = 1.0;
            let rates = std::array::from_fn(|band| {
                let fitted = of_class[class] * of_band[band];
                let rate = evidence[class][band].rate(fitted * deviation, GROUP_DOUBT);
                deviation = rate / fitted;
                rate
            });
            self.rates[class] = best_yields(&rates);
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Evidence {
    returns: f64,
    time: f64,
}

impl Evidence {
    /// The measured rate, drawn towards a guess that counts as much as `weight` returns.
    fn rate(self, guess: f64, weight: f64) -> f64 {
        (self.returns + weight) / (self.time + weight / guess)
    }

    fn pool(all: impl Iterator<Item = (Self, f64)>) -> Self {
        all.fold(Self::default(), |sum, (cell, factor)| Self {
            returns: sum.returns + cell.returns,
            time: sum.time + cell.time * factor,
        })
    }
}

fn measure(observations: &[Observations; BANDS]) -> [Evidence; BANDS] {
    let mut evidence = [Evidence::default(); BANDS];
    let mut passed_through = 0.0;
    for (band, observed) in observations.iter().enumerate().rev() {
        let time = (passed_through + observed.depth).max(0.0) * band_width(band);
        evidence[band] = Evidence { returns: observed.returns, time };
        passed_through += observed.ends;
    }
    evidence
}

/// Fits rate = a factor for the class x a factor for the age, which is the guess for a group with
/// little evidence of its own. With no evidence at all, more and newer requests are better.
fn fit_product(evidence: &Grid<Evidence>) -> ([f64; CLASSES], [f64; BANDS]) {
    let mut of_class = std::array::from_fn(|class| 1.2_f64.powi(class as i32 - 1));
    let mut of_band = [0.0; BANDS];
    for _ in 0..4 {
        let mut guess = 0.02;
        for band in 0..BANDS {
            let column = (1..CLASSES).map(|class| (evidence[class][band], of_class[class]));
            of_band[band] = Evidence::pool(column).rate(guess, FACTOR_DOUBT);
            guess = of_band[band] * 0.87;
        }
        let mut guess = 1.0;
        for class in 1..CLASSES {
            of_class[class] = Evidence::pool(evidence[class].into_iter().zip(of_band)).rate(guess, FACTOR_DOUBT);
            guess = match class + 1 {
                STEADY_CLASSES => of_class[4],
                next if next == FIRST_FOLLOWED || next == usize::from(LOOP_CLASS) => of_class[2],
                _ => of_class[class] * 1.25,
            };
        }
    }
    (of_class, of_band)
}

/// Holding a name through some bands in a row.
#[derive(Clone, Copy, Default)]
struct Stay {
    hits: f64,
    time: f64,
}

/// For each band, the best ratio of hits to time over all the stays that start there (a Gittins index). It is the band's
/// own rate unless a much better one follows, as in a loop, where a name is worth more the longer it has waited.
fn best_yields(rates: &[f64; BANDS]) -> [f32; BANDS] {
    let mut yields = [0.0; BANDS];
    // The best stays that follow one another from the next band on. The first of them is last.
    let mut later: Vec<Stay> = Vec::with_capacity(BANDS);
    for (band, &rate) in rates.iter().enumerate().rev() {
        let hits = -(-rate * band_width(band)).exp_m1();
        let mut stay = Stay { hits, time: hits / rate };
        while let Some(next) = later.pop_if(|next| next.hits / next.time > WORTH_WAITING * stay.hits / stay.time) {
            let still_waiting = 1.0 - stay.hits;
            stay.hits += still_waiting * next.hits;
            stay.time += still_waiting * next.time;
        }
        yields[band] = (stay.hits / stay.time) as f32;
        later.push(stay);
    }
    yields
}
