//! The keys that each object of a snapshot can have, as its type declares them to serde.

use ballast_model::clients::{Clients, PageRequests};
use ballast_model::drive_model::{DriveModel, RequestCost};
use ballast_model::load::Load;
use ballast_model::plan::Task;
use ballast_model::policy::Policy;
use ballast_model::snapshot::{Ceiling, Drive, Link, Page, PageGroup, Snapshot, Visit, Volume};
use ballast_model::trust::Trust;
use serde::de::value::Error;
use serde::de::{DeserializeOwned, Deserializer, Error as _, Visitor};

pub type Keys = &'static [&'static str];

/// The keys of the objects that `path` leads to. `None` leaves them unchecked.
pub fn at(path: &[&str]) -> Option<Keys> {
    match path {
        [] => of::<Snapshot>(),
        ["drives"] => of::<Drive>(),
        ["drives", "model"] => of::<DriveModel>(),
        ["drives", "model", "read" | "write"] => of::<RequestCost>(),
        ["volumes"] => of::<Volume>(),
        ["volumes", "clients"] => of::<Clients>(),
        ["volumes", "clients", "pages"] => of::<PageRequests>(),
        ["volumes", "visits"] => of::<Visit>(),
        ["trust"] => of::<Trust>(),
        ["drives", "presentLoad"] | ["volumes", "load"] | ["volumes", "clients", "load"] => {
            of::<Load>()
        }
        ["volumes", "pages"] => of::<PageGroup>(),
        ["volumes", "pages", "pages"] | ["volumes", "visits", "page"] => of::<Page>(),
        ["inFlight"] => of::<Task>(),
        ["links"] => of::<Link>(),
        ["ceilings"] => of::<Ceiling>(),
        ["policy"] => of::<Policy>(),
        _ => None,
    }
}

fn of<T: DeserializeOwned>() -> Option<Keys> {
    let mut keys = None;
    // It always fails, having learned what it came for.
    let _ = T::deserialize(Enquiry(&mut keys));
    keys
}

struct Enquiry<'a>(&'a mut Option<Keys>);

impl<'de> Deserializer<'de> for Enquiry<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        Err(Error::custom(""))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        keys: Keys,
        visitor: V,
    ) -> Result<V::Value, Error> {
        *self.0 = Some(keys);
        self.deserialize_any(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}
