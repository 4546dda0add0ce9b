//! Ballast as its users meet it: real daemons, real etcd, outside clients and the command line.

mod chaos;
mod clients;
mod crashes;
mod ext4;
mod fio;
mod formats;
mod limits;
mod moves;
mod planning;
mod policies;
mod recovery;
mod refusals;
mod security;
mod snapshots;
mod throttled;
mod traces;
mod volumes;
