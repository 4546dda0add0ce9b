//! Certificates for pods.
