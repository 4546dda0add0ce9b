//! Reads JSON values whose type a test knows. Any other type fails the test.

use serde_json::Value;

/// A whole number.
#[track_caller]
pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is not a whole number"))
}

/// A string.
#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// An array.
#[track_caller]
pub fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap_or_else(|| panic!("{list} is not a list"))
}

/// The owners of a shown volume's replicas, primary first, if it is healthy with `count` of them.
/// The error is the volume.
pub fn replica_owners(volume: &Value, count: usize) -> Result<Vec<String>, String> {
    let replicas = items(&volume["replicas"]);
    let is_sound = |replica: &Value| replica["state"] == "inSync" && replica["online"] == true;
    if volume["health"] != "healthy" || replicas.len() != count || !replicas.iter().all(is_sound) {
        return Err(volume.to_string());
    }
    Ok(replicas.iter().map(|replica| text(&replica["owner"]).to_owned()).collect())
}
