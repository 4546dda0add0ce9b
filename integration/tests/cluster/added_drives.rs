//! Drives that the API adds and removes.
