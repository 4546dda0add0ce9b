//! What the cluster says, in the command line's own types.
//!
//! Their serde form is the `--json` output, on which scripts rely: a key may be added, but never
//! renamed or removed. The API's generated types go no further than these and the client.

/// Defines an enum that mirrors one of the API's and is one lower-case word in flags,
/// files and output, or camelCase in JSON. A value from a newer controller is `unknown`.
macro_rules! api_enum {
    ($(#[$doc:meta])* $name:ident: $($variant:ident),+) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, clap::ValueEnum)]
        #[serde(rename_all = "camelCase")]
        pub enum $name {
            $($variant,)+
            #[value(skip)]
            Unknown,
        }

        impl From<ballast_proto::v1::$name> for $name {
            fn from(value: ballast_proto::v1::$name) -> Self {
                match value {
                    $(ballast_proto::v1::$name::$variant => Self::$variant,)+
                    _ => Self::Unknown,
                }
            }
        }

        impl From<$name> for ballast_proto::v1::$name {
            fn from(value: $name) -> Self {
                match value {
                    $($name::$variant => Self::$variant,)+
                    $name::Unknown => Self::Unspecified,
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let value = clap::ValueEnum::to_possible_value(self);
                f.pad(value.as_ref().map_or("unknown", |value| value.get_name()))
            }
        }
    };
}

pub mod acceptance;
mod cache;
pub mod check;
pub mod client;
pub mod computed_plan;
pub mod drive;
pub mod job;
pub mod load;
pub mod node;
pub mod plan;
pub mod policy;
pub mod problem;
pub mod recovery;
pub mod replica;
pub mod retirement;
pub mod space;
pub mod status;
pub mod trace;
pub mod volume;
pub mod what_if;

use std::time::SystemTime;

/// A moment from the API in RFC 3339 form, to the second.
fn time(timestamp: Option<impl TryInto<SystemTime>>) -> Option<String> {
    let mut text = String::new();
    let time = timestamp?.try_into().ok().filter(|&time| time >= SystemTime::UNIX_EPOCH)?;
    // This fails for years past 9999, where `to_string` would panic.
    std::fmt::write(&mut text, format_args!("{}", humantime::format_rfc3339_seconds(time))).ok()?;
    Some(text)
}

/// Text that the API leaves empty when it has none.
fn given(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}

/// An ID that the API leaves zero when it has none.
fn given_id(id: u64) -> Option<u64> {
    Some(id).filter(|&id| id != 0)
}

/// A list as one word, the way a flag takes it.
pub fn join(items: &[impl ToString]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
}
