//! Fitting a model to labelled examples, and scoring it on others.

use linfa::{Dataset, traits::Fit};
use linfa_svm::Svm;
use ndarray::{Array1, Array2, Axis};
use serde::Serialize;

use super::{FEATURES, FORMAT, Features, Model, VERSION};
use crate::policy::values::Period;

/// The solver holds a matrix of every pair of examples.
const MAX_OF_A_KIND: usize = 1000;

/// One face in one period.
#[derive(Clone, Copy)]
pub struct Example {
    pub features: Features,
    pub is_attack: bool,
}

pub fn train(examples: &[Example], period: Period) -> Result<Model, String> {
    let [honest, hostile] = [false, true].map(|is_attack| {
        let all: Vec<&Example> = examples.iter().filter(|example| example.is_attack == is_attack).collect();
        let kept = all.len().min(MAX_OF_A_KIND);
        (0..kept).map(|index| all[index * all.len() / kept]).collect::<Vec<_>>()
    });
    if honest.is_empty() || hostile.is_empty() {
        let honest = honest.len();
        let hostile = hostile.len();
        return Err(format!(
            "training needs examples of both kinds, and has {honest} honest and {hostile} of attack. An example is one \
             face in one period of {period}; a trace marks attacks with 1 in its `attack` column"
        ));
    }
    let chosen = [&honest[..], &hostile].concat();
    let records = Array2::from_shape_fn((chosen.len(), FEATURES.len()), |(row, column)| chosen[row].features[column]);
    let mean = records.sum_axis(Axis(0)) / chosen.len() as f64;
    let spread = records.std_axis(Axis(0), 0.0).mapv(|spread| if spread > 1e-9 { spread } else { 1.0 });
    let labels: Array1<bool> = chosen.iter().map(|example| example.is_attack).collect();
    // Each kind weighs the same in all, however rare it is.
    let cost = |kind: &[&Example]| chosen.len() as f64 / (2 * kind.len()) as f64;
    let svm = Svm::<f64, bool>::params()
        .pos_neg_weights(cost(&hostile), cost(&honest))
        .eps(1e-3)
        .linear_kernel()
        .fit(&Dataset::new((records - &mean) / &spread, labels))
        .map_err(|error| format!("the SVM did not fit: {error}"))?;
    // The scaling goes into the weights, so that the model applies to plain features.
    let axes = Array2::<f64>::eye(FEATURES.len());
    let weights: Features = std::array::from_fn(|index| svm.weighted_sum(&axes.row(index)) / spread[index]);
    let bias = -svm.rho - weights.iter().zip(&mean).map(|(weight, mean)| weight * mean).sum::<f64>();
    Ok(Model {
        format: FORMAT.into(),
        version: VERSION,
        period,
        features: FEATURES.map(String::from).into(),
        weights: weights.into(),
        bias,
    })
}

#[derive(Serialize)]
pub struct Confusion {
    pub true_positives: usize,
    pub false_negatives: usize,
    pub false_positives: usize,
    pub true_negatives: usize,
}

impl Confusion {
    pub fn of(model: &Model, examples: &[Example]) -> Self {
        let count = |truth: bool, verdict: bool| {
            examples.iter().filter(|it| it.is_attack == truth && model.is_attack(&it.features) == verdict).count()
        };
        Self {
            true_positives: count(true, true),
            false_negatives: count(true, false),
            false_positives: count(false, true),
            true_negatives: count(false, false),
        }
    }

    pub fn accuracy(&self) -> f64 {
        let right = self.true_positives + self.true_negatives;
        right as f64 / (right + self.false_positives + self.false_negatives) as f64
    }
}
