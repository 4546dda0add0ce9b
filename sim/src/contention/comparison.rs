//! The configurations on which the capacity models are fitted and judged.
//!
//! "The paper" is Shimozono and Yamamoto's, which `ballast_model::capacity` follows.

use ballast_model::capacity::Configuration;

/// Processors, data paths, and the request size in KiB.
type Shape = (u32, u32, u64);

const WRITES_AND_READS: [f64; 2] = [0.0, 1.0];

fn each_of(shapes: &[Shape], read_shares: &[f64]) -> Vec<Configuration> {
    let with_each_share = |&(processors, data_paths, kib): &Shape| {
        let request_bytes = kib << 10;
        let at =
            move |&read_share| Configuration { processors, data_paths, request_bytes, read_share };
        read_shares.iter().map(at)
    };
    shapes.iter().flat_map(with_each_share).collect()
}

/// The six small configurations that the paper fits on (its table 7).
pub fn small_configurations() -> Vec<Configuration> {
    each_of(&[(2, 4, 8), (2, 4, 16), (8, 2, 8)], &WRITES_AND_READS)
}

/// The six extreme configurations that the paper also fits on (its table 6).
pub fn extreme_configurations() -> Vec<Configuration> {
    each_of(&[(8, 2, 8), (8, 16, 8), (8, 16, 32)], &WRITES_AND_READS)
}

/// Six more for a fit that must find TP and TC too. They go from a lone processor with paths to
/// spare, to a single path that is nearly full.
pub fn calibration_configurations() -> Vec<Configuration> {
    each_of(&[(1, 4, 8), (2, 1, 8), (2, 1, 32)], &WRITES_AND_READS)
}

/// The 20 different configurations that the paper measures (its tables 4 and 5).
pub fn published_configurations() -> Vec<Configuration> {
    let by_paths = each_of(&[2, 4, 8, 16].map(|paths| (8, paths, 8)), &[0.0, 0.6, 1.0]);
    let by_size = each_of(&[(8, 16, 32), (8, 16, 48), (2, 4, 8), (2, 4, 16)], &WRITES_AND_READS);
    [by_paths, by_size].concat()
}

/// Twelve with twice the paper's processors, and with sizes and mixes that it does not measure.
pub fn wider_configurations() -> Vec<Configuration> {
    let shapes = [4, 12, 32].map(|paths| [(16, paths, 4), (16, paths, 64)]);
    each_of(shapes.as_flattened(), &[0.3, 0.9])
}
