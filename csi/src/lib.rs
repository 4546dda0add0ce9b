//! Ballast's CSI driver.
