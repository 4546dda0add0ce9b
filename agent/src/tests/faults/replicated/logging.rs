//! Puts the agents' own messages among the events of a seed that is replayed.

use std::fmt::{Debug, Write};
use std::sync::Weak;

use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::DefaultGuard;
use tracing::{Event, Level, Metadata, Subscriber};

use super::super::world::World;

struct Log(Weak<World>);

pub fn follow_agents(world: &World) -> Option<DefaultGuard> {
    let is_replay = super::super::seeds().count() == 1;
    is_replay.then(|| tracing::subscriber::set_default(Log(world.this.clone())))
}

impl Subscriber for Log {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= Level::INFO
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event
            .record(&mut |field: &Field, value: &dyn Debug| _ = write!(text, " {field}={value:?}"));
        self.0.upgrade().inspect(|world| world.log(format_args!("   {text}")));
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn enter(&self, _: &Id) {}

    fn exit(&self, _: &Id) {}
}
