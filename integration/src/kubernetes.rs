//! A real Kubernetes API server on etcd.
