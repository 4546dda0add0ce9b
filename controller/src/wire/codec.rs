//! The encoding of agents' streams. It is plain protobuf, but a cluster map is encoded once for all
//! agents, and a report stays encoded until the leader is ready for it.

use ballast_proto::node::attach_request::Kind as Up;
use ballast_proto::node::attach_response::Kind as Down;
use ballast_proto::node::{self, AttachRequest, AttachResponse};
use prost::Message;
use prost::bytes::{Buf, BufMut, Bytes};
use tonic::Status;
use tonic::codec::{BufferSettings, Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

use super::Report;
use super::down::CHUNK_BYTES;

/// An `AttachResponse` in two parts. Protobuf reads two messages in a row as their merger.
pub(crate) struct Command {
    /// Encoded already.
    shared: Bytes,
    own: AttachResponse,
}

impl Command {
    pub fn new(kind: Down) -> Self {
        Self { shared: Bytes::new(), own: AttachResponse { epoch: 0, kind: Some(kind) } }
    }

    /// Encodes what many commands have in common.
    pub(super) fn share(kind: Down) -> Bytes {
        Self::new(kind).own.encode_to_vec().into()
    }

    pub(super) fn adding_to(shared: Bytes, kind: Down) -> Self {
        Self { shared, ..Self::new(kind) }
    }

    pub fn in_epoch(mut self, epoch: u64) -> Self {
        self.own.epoch = epoch;
        self
    }

    pub fn encode(self, buffer: &mut impl BufMut) -> Result<(), prost::EncodeError> {
        buffer.put_slice(&self.shared);
        self.own.encode(buffer)
    }
}

/// An `AttachRequest` as it arrived.
pub(crate) struct Unread(pub Bytes);

impl Unread {
    /// `None` for a kind of message that only a newer agent knows.
    pub fn read(self) -> Result<Option<Up>, Status> {
        Ok(AttachRequest::decode(&self.0[..]).map_err(undecodable)?.kind)
    }

    /// The checked report, if it is one.
    pub fn read_report(&self) -> Result<Option<Report>, Status> {
        let request = OuterRequest::decode(self.0.clone()).map_err(undecodable)?;
        request.report.map(Report::try_from).transpose()
    }
}

pub(super) fn undecodable(error: prost::DecodeError) -> Status {
    Status::internal(error.to_string())
}

#[derive(Message)]
struct OuterRequest {
    #[prost(message, optional, tag = "2")]
    report: Option<OuterReport>,
}

/// A [`node::Report`] with its volumes and pages left encoded.
#[derive(Message)]
pub(crate) struct OuterReport {
    #[prost(uint64, tag = "1")]
    pub cluster_map_sequence: u64,
    #[prost(double, tag = "2")]
    pub elapsed_seconds: f64,
    #[prost(message, repeated, tag = "3")]
    pub drives: Vec<node::DriveReport>,
    #[prost(bytes = "bytes", repeated, tag = "4")]
    pub volumes: Vec<Bytes>,
    #[prost(message, repeated, tag = "5")]
    pub tasks: Vec<node::TaskReport>,
    #[prost(string, repeated, tag = "6")]
    pub purged_volume_ids: Vec<String>,
    #[prost(message, repeated, tag = "7")]
    pub links: Vec<node::LinkReport>,
    #[prost(bytes = "bytes", repeated, tag = "8")]
    pub pages: Vec<Bytes>,
    #[prost(bool, tag = "9")]
    pub supplement: bool,
    #[prost(uint32, tag = "10")]
    pub unmapped_volumes: u32,
    #[prost(message, optional, tag = "20")]
    pub mark: Option<node::Mark>,
    #[prost(message, repeated, tag = "21")]
    pub drive_marks: Vec<node::DriveMark>,
    #[prost(message, repeated, tag = "22")]
    pub withheld_drives: Vec<node::WithheldDrive>,
    #[prost(message, repeated, tag = "30")]
    pub stranded_volumes: Vec<node::StrandedVolume>,
    #[prost(message, optional, tag = "40")]
    pub condition: Option<node::Condition>,
    #[prost(message, optional, tag = "50")]
    pub connections: Option<node::OpenConnections>,
}

#[derive(Default)]
pub(crate) struct StreamCodec {
    /// While this shares the stream's buffer, the buffer is replaced instead of used again. So it
    /// does not stay as large as the first report, with all of its load profiles, made it.
    last: Bytes,
}

impl Codec for StreamCodec {
    type Encode = Command;
    type Decode = Unread;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self::default()
    }

    fn decoder(&mut self) -> Self {
        Self::default()
    }
}

impl Encoder for StreamCodec {
    type Item = Command;
    type Error = Status;

    fn encode(&mut self, command: Command, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        command.encode(buffer).map_err(|error| Status::internal(error.to_string()))
    }

    /// Room for one chunk of the cluster map, which is sent before the next is encoded. A buffer that
    /// has to grow ends up four times as large.
    fn buffer_settings(&self) -> BufferSettings {
        BufferSettings::new(CHUNK_BYTES + CHUNK_BYTES / 8, 1)
    }
}

impl Decoder for StreamCodec {
    type Item = Unread;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Unread>, Status> {
        self.last = buffer.copy_to_bytes(buffer.remaining());
        Ok(Some(Unread(self.last.clone())))
    }
}

#[cfg(test)]
mod tests {
    use ballast_model::ids::{DriveId, ReplicaId};

    use super::*;

    #[test]
    fn the_outer_report_has_every_field_of_a_report() {
        // With no defaults filled in, a new field stops this from compiling.
        let report = node::Report {
            stranded_volumes: vec![node::StrandedVolume::default()],
            condition: Some(node::Condition::default()),
            cluster_map_sequence: 1,
            connections: Some(node::OpenConnections::default()),
            elapsed_seconds: 2.0,
            drives: vec![node::DriveReport { total_slots: 3, ..Default::default() }],
            volumes: vec![node::VolumeReport { owner_epoch: 4, ..Default::default() }],
            tasks: vec![node::TaskReport { job_id: 5, ..Default::default() }],
            purged_volume_ids: vec!["6".into()],
            links: vec![node::LinkReport { node: "7".into(), ..Default::default() }],
            pages: vec![node::PageReports { pages: vec![8], ..Default::default() }],
            supplement: true,
            unmapped_volumes: 10,
            mark: Some(node::Mark { run: 20, step: 20 }),
            drive_marks: vec![node::DriveMark { grant: 21, ..Default::default() }],
            withheld_drives: vec![node::WithheldDrive { grant: 22, ..Default::default() }],
        };
        let bytes = report.encode_to_vec();
        assert_eq!(OuterReport::decode(&bytes[..]).unwrap().encode_to_vec(), bytes);
    }

    #[test]
    fn a_list_of_pages_keeps_nothing_of_the_one_before() {
        let drive = DriveId::random();
        let list = |drive_id: String, pages: Vec<u32>| node::PageReports {
            volume_id: ReplicaId::random().to_string(),
            drive_id,
            reads: pages.clone(),
            writes: vec![0; pages.len()],
            read_bytes: vec![0; pages.len()],
            write_bytes: vec![0; pages.len()],
            sequential: vec![0; pages.len()],
            flushes: Vec::new(),
            pages,
        };
        let pages = vec![list(drive.to_string(), vec![1, 2]), list(String::new(), vec![3])];
        let kind = Some(Up::Report(node::Report { pages, ..Default::default() }));
        let unread = Unread(AttachRequest { kind }.encode_to_vec().into());
        let Report { pages, page_loads, .. } = unread.read_report().unwrap().unwrap();
        let lists = Vec::from_iter(pages.into_iter().map(|list| (list.drive, list.loads)));
        assert_eq!(lists, [(Some(drive), 0..2), (None, 2..3)]);
        let loads = Vec::from_iter(page_loads.iter().map(|(page, load)| (page.0, load.reads)));
        assert_eq!(loads, [(1, 1.0), (2, 2.0), (3, 3.0)]);
        assert!(Unread(unread.0.slice(..20)).read_report().is_err());
    }
}
