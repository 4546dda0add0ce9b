//! Ballast's custom resources and their reconcilers.

pub mod certificates;
