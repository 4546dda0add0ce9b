//! Migrates the records of a format 1 store, whose JSON keys have other names.
//!
//! The migration shares one transaction with the new format number, so a crash leaves a whole store
//! of either format.

use redb::{ReadableTable, WriteTransaction};
use serde_json::Value;

use super::Cause;
use super::tables::{META, VOLUMES, WRITES, from_json, to_json};

/// Each key's name in format 1 and in format 2. None of these records has keys that a user chose.
pub(super) const RENAMED_KEYS: [(&str, &str); 4] = [
    ("standing", "ownership"),
    ("tenure", "ownerEpoch"),
    ("era", "verifier"),
    ("exclusion", "attachment"),
];

/// Gives each key that is the first of a pair the second as its name, in every record.
pub(super) fn rename_keys(
    transaction: &WriteTransaction,
    names: &[(&str, &str)],
) -> Result<(), Cause> {
    let renamed = |record: &[u8], what| {
        let mut record = from_json(record, what)?;
        rename_within(&mut record, names);
        to_json(&record)
    };
    let mut meta = transaction.open_table(META)?;
    let identity = meta.get("identity")?.map(|record| renamed(record.value(), "identity"));
    if let Some(identity) = identity {
        meta.insert("identity", &*identity?)?;
    }
    for (table, what) in [(VOLUMES, "volume record"), (WRITES, "record of writes")] {
        let mut table = transaction.open_table(table)?;
        let mut records = Vec::new();
        for entry in table.iter()? {
            let (id, record) = entry?;
            records.push((id.value(), renamed(record.value(), what)?));
        }
        for (id, record) in records {
            table.insert(id, &*record)?;
        }
    }
    Ok(())
}

fn rename_within(value: &mut Value, names: &[(&str, &str)]) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| rename_within(item, names)),
        Value::Object(fields) => {
            for &(old, new) in names {
                if let Some(field) = fields.remove(old) {
                    fields.insert(new.into(), field);
                }
            }
            fields.values_mut().for_each(|field| rename_within(field, names));
        }
        _ => {}
    }
}
