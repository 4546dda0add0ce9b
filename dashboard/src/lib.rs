//! Ballast's read-only web page.
