//! Tests of whole agents, with real drives and gRPC, under a scripted leader.

mod cluster;
mod copying;
mod faults;
mod flushing;
mod leader;
mod page_store;
mod reconnecting;
mod serving;
mod writers;
