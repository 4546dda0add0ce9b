//! A regression tree (CART): each split is the one that most lowers the squared error.

const MIN_LEAF_SAMPLES: usize = 2;
const MAX_DEPTH: usize = 8;

/// Inputs, and the value that goes with them.
pub(super) type Sample<const N: usize> = ([f64; N], f64);

#[derive(Debug)]
pub(super) enum Tree<const N: usize> {
    Leaf(f64),
    Split { input: usize, threshold: f64, sides: Box<[Self; 2]> },
}

impl<const N: usize> Tree<N> {
    /// `samples` must not be empty.
    pub fn grow(samples: &mut [Sample<N>]) -> Self {
        Self::grow_to(MAX_DEPTH, samples)
    }

    fn grow_to(depth: usize, samples: &mut [Sample<N>]) -> Self {
        let sort = |samples: &mut [Sample<N>], input: usize| {
            samples.sort_by(|a, b| a.0[input].total_cmp(&b.0[input]));
        };
        let count = samples.len();
        let mean = samples.iter().map(|sample| sample.1).sum::<f64>() / count as f64;
        let (mut best_gain, mut best) = (0.0, None);
        for input in (0..N).filter(|_| depth > 0) {
            sort(samples, input);
            let mut excess = 0.0;
            for below in 1..count {
                excess += samples[below - 1].1 - mean;
                let above = count - below;
                let gain = excess * excess * count as f64 / (below * above) as f64;
                let separable = samples[below - 1].0[input] < samples[below].0[input];
                if separable && below.min(above) >= MIN_LEAF_SAMPLES && gain > best_gain {
                    (best_gain, best) = (gain, Some((input, below)));
                }
            }
        }
        let Some((input, below)) = best else { return Self::Leaf(mean) };
        sort(samples, input);
        let threshold = samples[below - 1].0[input].midpoint(samples[below].0[input]);
        let (low, high) = samples.split_at_mut(below);
        let sides = Box::new([low, high].map(|side| Self::grow_to(depth - 1, side)));
        Self::Split { input, threshold, sides }
    }

    pub fn value(&self, inputs: [f64; N]) -> f64 {
        match self {
            Self::Leaf(value) => *value,
            Self::Split { input, threshold, sides } => {
                sides[usize::from(inputs[*input] > *threshold)].value(inputs)
            }
        }
    }
}
