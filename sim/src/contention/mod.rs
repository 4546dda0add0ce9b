//! A simulated node whose processors and data paths contend, to judge the capacity models on.
//!
//! `node` is built from queues and uses none of the models' formulas. `comparison` holds the
//! configurations on which the models are fitted and judged.

mod comparison;
mod node;
#[cfg(test)]
mod tests;

pub use comparison::{
    calibration_configurations, extreme_configurations, published_configurations,
    small_configurations, wider_configurations,
};
pub use node::{Node, RequestCosts};
