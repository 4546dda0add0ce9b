//! Ballast as its users meet it: real daemons, real etcd, outside clients and the command line.

mod added_drives;
mod api;
mod attachments;
mod chaos;
mod clients;
mod crashes;
mod csi;
mod dashboard;
mod deploy;
mod examples;
mod ext4;
mod fio;
mod formats;
mod limits;
mod moves;
mod planning;
mod policies;
mod reconcilers;
mod recovery;
mod refusals;
mod security;
mod snapshots;
mod telemetry;
mod throttled;
mod traces;
mod volumes;
