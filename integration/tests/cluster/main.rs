//! Ballast as its users meet it: real daemons, real etcd, outside clients and the command line.

mod chaos;
mod clients;
mod crashes;
mod ext4;
mod fio;
mod limits;
mod moves;
mod planning;
mod recovery;
mod refusals;
mod security;
mod snapshots;
mod throttled;
mod traces;
mod volumes;
