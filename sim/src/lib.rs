//! What Ballast would do with a workload: readers for block traces, and a simulator that runs the
//! cluster's own planners on them.

pub mod trace;
