//! Gives each kind of client request to a primary.

use std::sync::Arc;

use ballast_proto::peer::{self as wire, VolumeVerb};

use super::request::Change;
use super::{Primary, Replication};
use crate::types::{IoError, Via};
use crate::volume::request::{Extents, Flush, Mutation, Read};
use crate::volume::{Volume, VolumeRequest};

pub(crate) trait ClientRequest: VolumeRequest {
    /// The message stays whole, because the request may have to go to another primary.
    fn ask(
        message: &wire::VolumeRequest,
        primary: &Arc<Primary>,
        via: Via<'_>,
    ) -> impl Future<Output = Result<Self::Reply, IoError>> + Send;

    /// `None` unless the request can do without being encoded.
    fn ask_directly(
        &self,
        _: &Arc<Primary>,
        _: Via<'_>,
    ) -> impl Future<Output = Option<Result<Self::Reply, IoError>>> + Send {
        std::future::ready(None)
    }
}

impl ClientRequest for Read {
    async fn ask(
        message: &wire::VolumeRequest,
        primary: &Arc<Primary>,
        via: Via<'_>,
    ) -> Result<Self::Reply, IoError> {
        let Self { offset, len } = Self::decode(message.clone())?;
        primary.read(offset, len, via).await
    }

    async fn ask_directly(
        &self,
        primary: &Arc<Primary>,
        via: Via<'_>,
    ) -> Option<Result<Self::Reply, IoError>> {
        Some(primary.read(self.offset, self.len, via).await)
    }
}

impl ClientRequest for Mutation {
    async fn ask(
        message: &wire::VolumeRequest,
        primary: &Arc<Primary>,
        via: Via<'_>,
    ) -> Result<Self::Reply, IoError> {
        primary.change(Change::of_client(message)?, via).await
    }
}

impl ClientRequest for Flush {
    async fn ask(
        message: &wire::VolumeRequest,
        primary: &Arc<Primary>,
        via: Via<'_>,
    ) -> Result<Self::Reply, IoError> {
        primary.flush(message.reported_losses, via).await
    }
}

impl ClientRequest for Extents {
    async fn ask(
        message: &wire::VolumeRequest,
        primary: &Arc<Primary>,
        via: Via<'_>,
    ) -> Result<Self::Reply, IoError> {
        primary.extents(message.offset, message.length, via).await
    }
}

/// Otherwise it is a question about one replica's slots.
pub(crate) fn is_from_client(message: &wire::VolumeRequest) -> bool {
    !matches!(message.verb(), VolumeVerb::Tally | VolumeVerb::Orphans)
}

impl Replication {
    /// Answers a request that another node's gateway has sent on.
    pub async fn answer_client(
        self: &Arc<Self>,
        volume: &Arc<Volume>,
        message: &wire::VolumeRequest,
        via: Via<'_>,
    ) -> Result<wire::Reply, IoError> {
        let primary = &self.primary_of(volume)?;
        match message.verb() {
            VolumeVerb::Read => Read::ask(message, primary, via).await.map(Read::encode_reply),
            VolumeVerb::Flush => Flush::ask(message, primary, via).await.map(Flush::encode_reply),
            VolumeVerb::Extents => {
                Extents::ask(message, primary, via).await.map(Extents::encode_reply)
            }
            _ => Mutation::ask(message, primary, via).await.map(Mutation::encode_reply),
        }
    }
}
