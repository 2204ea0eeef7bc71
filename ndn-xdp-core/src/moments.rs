//! The running mean and variance of a series, by Welford's method.

#[derive(Default)]
pub struct Moments {
    pub count: u32,
    pub mean: f64,
    squares: f64,
}

impl Moments {
    pub fn add(&mut self, value: f64) {
        self.count += 1;
        let step = value - self.mean;
        self.mean += step / f64::from(self.count);
        self.squares += step * (value - self.mean);
    }

    /// Of the sample, so it needs two values.
    pub fn variance(&self) -> f64 {
        self.squares / (f64::from(self.count) - 1.0)
    }
}
