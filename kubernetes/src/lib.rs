//! Ballast's custom resources and their reconcilers.
