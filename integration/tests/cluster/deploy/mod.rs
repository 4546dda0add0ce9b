//! What deploy/ ships.
