//! The controller: state store, election, control loop, dispatch and API.
