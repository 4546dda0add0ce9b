//! The usual spelling of a snapshot's keys, as its types declare them to serde.

use std::collections::HashMap;
use std::sync::LazyLock;

use ballast_model::clients::{Clients, PageRequests};
use ballast_model::drive_model::{DriveModel, RequestCost};
use ballast_model::load::Load;
use ballast_model::plan::Task;
use ballast_model::policy::Policy;
use ballast_model::snapshot::{
    Ceiling, Drive, Link, Page, PageGroup, Replica, Snapshot, Visit, Volume,
};
use ballast_model::trust::Trust;
use serde::de::value::Error;
use serde::de::{DeserializeOwned, Deserializer, Error as _, Visitor};

type Keys = &'static [&'static str];

/// Each key by its usual spelling, and by its letters alone.
static USUAL: LazyLock<HashMap<String, &str>> = LazyLock::new(|| {
    let of_each_type = [
        Some(["policy"].as_slice()),
        of::<Snapshot>(),
        of::<Drive>(),
        of::<DriveModel>(),
        of::<RequestCost>(),
        of::<Volume>(),
        of::<Replica>(),
        of::<Clients>(),
        of::<PageRequests>(),
        of::<Visit>(),
        of::<Trust>(),
        of::<Load>(),
        of::<PageGroup>(),
        of::<Page>(),
        of::<Task>(),
        of::<Link>(),
        of::<Ceiling>(),
        of::<Policy>(),
    ];
    let keys = of_each_type.into_iter().flatten().flatten();
    keys.flat_map(|&key| [(key.to_owned(), key), (letters(key), key)]).collect()
});

/// The key that differs from `written` at most in case and in what parts its words.
pub fn usual(written: &str) -> Option<&'static str> {
    USUAL.get(written).or_else(|| USUAL.get(&letters(written))).copied()
}

/// A key without its case, and without what parts its words.
pub fn letters(key: &str) -> String {
    key.replace([' ', '_', '-'], "").to_ascii_lowercase()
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
