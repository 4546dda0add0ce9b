//! The dashboard in a browser, and `ballast top`.
