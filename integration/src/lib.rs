//! Harness for tests that start real Ballast processes.
