//! Volumes that one node has at a time.
