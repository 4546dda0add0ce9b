//! Fits a model's positive coefficients to measured rates, by Levenberg-Marquardt.
//!
//! The residual is the logarithm of predicted over measured, so that a slow configuration weighs
//! as much as a fast one. The solver works on the logarithm of each coefficient over its scale,
//! so none turns negative and units do not matter.

use rmpfit::{MPFitter, MPPar, MPResult};

use super::{Configuration, Measurement};

/// A coefficient stays within e to this power of its scale.
const MAX_EXPONENT: f64 = 20.0;
/// A pull towards the scale. It is too weak to move a coefficient on which the measurements bear,
/// and it keeps the others from drifting.
const PULL: f64 = 1e-4;
const DERIVATIVE_STEP: f64 = 1e-6;

struct Problem<'a, F> {
    measurements: &'a [Measurement],
    scales: &'a [f64],
    parameters: Vec<MPPar>,
    predict: F,
}

fn coefficients(scales: &[f64], exponents: &[f64]) -> Vec<f64> {
    let factors = exponents.iter().map(|x| x.clamp(-MAX_EXPONENT, MAX_EXPONENT).exp());
    factors.zip(scales).map(|(factor, scale)| factor * scale).collect()
}

impl<F: Fn(&[f64], &Configuration) -> f64> MPFitter for Problem<'_, F> {
    fn eval(&mut self, exponents: &[f64], residuals: &mut [f64]) -> MPResult<()> {
        let coefficients = coefficients(self.scales, exponents);
        let misses = self.measurements.iter().map(|measured| {
            let predicted = (self.predict)(&coefficients, &measured.configuration);
            (predicted / measured.requests_per_second).ln()
        });
        let pulls = exponents.iter().map(|exponent| PULL * exponent);
        residuals.iter_mut().zip(misses.chain(pulls)).for_each(|(to, value)| *to = value);
        Ok(())
    }

    fn number_of_points(&self) -> usize {
        self.measurements.len() + self.scales.len()
    }

    fn parameters(&self) -> &[MPPar] {
        &self.parameters
    }
}

/// The best coefficients that the solver reaches from any of `starts`, which are given as
/// multiples of `scales`.
pub(super) fn solve(
    measurements: &[Measurement],
    scales: &[f64],
    starts: impl IntoIterator<Item = Vec<f64>>,
    predict: impl Fn(&[f64], &Configuration) -> f64,
) -> Option<Vec<f64>> {
    let parameters = scales.iter().map(|_| MPPar { step: DERIVATIVE_STEP, ..MPPar::new() });
    let mut problem = Problem { measurements, scales, parameters: parameters.collect(), predict };
    let solutions = starts.into_iter().filter_map(|start| {
        let mut exponents: Vec<f64> = start.into_iter().map(f64::ln).collect();
        let squares = problem.mpfit(&mut exponents).ok()?.best_norm;
        squares.is_finite().then_some((squares, exponents))
    });
    let (_, exponents) = solutions.min_by(|a, b| a.0.total_cmp(&b.0))?;
    Some(coefficients(scales, &exponents))
}
