//! Makes the API's reference page from the comments of its definitions, and keeps it current.

use std::collections::HashMap;
use std::fmt::Write;
use std::path::Path;

use prost::Message;
use prost_types::field_descriptor_proto::{Label, Type};
use prost_types::{DescriptorProto, FieldDescriptorProto, FileDescriptorProto, FileDescriptorSet};

const SAVE: &str = "BALLAST_SAVE_REFERENCE";
const OPENING: &str = "\
# API reference

Every call, message and enum of `ballast.v1`. [api.md](api.md) says how to use them. This page is
made from the comments in [proto/ballast/v1](../../proto/ballast/v1), by
`BALLAST_SAVE_REFERENCE=1 cargo test -p ballast-controller reference`.
";

/// The field numbers of `descriptor.proto` by which a comment says what it is about.
const MESSAGE: i32 = 4;
const ENUM: i32 = 5;
const SERVICE: i32 = 6;
const MEMBER: i32 = 2;

/// A file's comments, each on one line.
struct Comments(HashMap<Vec<i32>, String>);

impl Comments {
    fn of(file: &FileDescriptorProto) -> Self {
        let locations = file.source_code_info.iter().flat_map(|info| &info.location);
        let commented = locations.filter(|location| location.leading_comments.is_some());
        let line = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
        Self(commented.map(|it| (it.path.clone(), line(it.leading_comments()))).collect())
    }

    fn at(&self, path: &[i32]) -> String {
        self.0[path].replace('|', "\\|")
    }
}

fn link(type_name: &str) -> String {
    match type_name.strip_prefix(".ballast.v1.") {
        Some(name) => format!("[{name}](#{})", name.to_lowercase()),
        None => type_name.trim_start_matches('.').to_owned(),
    }
}

fn type_of(message: &DescriptorProto, field: &FieldDescriptorProto) -> String {
    let is_entry = |it: &&DescriptorProto| field.type_name().ends_with(&format!(".{}", it.name()));
    if let Some(entry) = message.nested_type.iter().find(is_entry) {
        let [key, value] = [0, 1].map(|at| type_of(entry, &entry.field[at]));
        return format!("map of {key} to {value}");
    }
    let name = match field.r#type() {
        Type::Message | Type::Enum => link(field.type_name()),
        scalar => scalar.as_str_name().trim_start_matches("TYPE_").to_lowercase(),
    };
    match field.oneof_index {
        _ if field.label() == Label::Repeated => format!("repeated {name}"),
        _ if field.proto3_optional() => format!("optional {name}"),
        Some(at) => format!("{name}, one of `{}`", message.oneof_decl[at as usize].name()),
        None => name,
    }
}

fn write_file(page: &mut String, file: &FileDescriptorProto) -> std::fmt::Result {
    let comments = Comments::of(file);
    let mut section = |name: &str, path: [i32; 2], header: &str, rows: Vec<String>| {
        writeln!(page, "\n### {name}\n\n{}", comments.at(&path))?;
        if !rows.is_empty() {
            writeln!(page, "\n| {header} |\n|{}", "---|".repeat(header.split('|').count()))?;
        }
        (0..).zip(rows).try_for_each(|(at, row)| {
            writeln!(page, "| {row} | {} |", comments.at(&[path[0], path[1], MEMBER, at]))
        })
    };
    for (at, service) in (0..).zip(&file.service) {
        let rows = service.method.iter().map(|call| {
            let stream = if call.server_streaming() { "stream of " } else { "" };
            let (request, response) = (link(call.input_type()), link(call.output_type()));
            format!("`{}` | {request} | {stream}{response}", call.name())
        });
        section(
            service.name(),
            [SERVICE, at],
            "Call | Request | Response | Meaning",
            rows.collect(),
        )?;
    }
    for (at, message) in (0..).zip(&file.message_type) {
        let rows =
            message.field.iter().map(|it| format!("`{}` | {}", it.name(), type_of(message, it)));
        section(message.name(), [MESSAGE, at], "Field | Type | Meaning", rows.collect())?;
    }
    for (at, kind) in (0..).zip(&file.enum_type) {
        let rows = kind.value.iter().map(|value| format!("`{}`", value.name()));
        section(kind.name(), [ENUM, at], "Value | Meaning", rows.collect())?;
    }
    Ok(())
}

#[test]
fn the_reference_page_is_current() {
    let mut files = FileDescriptorSet::decode(ballast_proto::FILE_DESCRIPTOR_SET).unwrap().file;
    files.retain(|file| file.package() == "ballast.v1");
    files.sort_by(|a, b| a.name.cmp(&b.name));
    let mut page = OPENING.to_owned();
    for file in &files {
        writeln!(page, "\n## {}", file.name().trim_start_matches("ballast/v1/")).unwrap();
        write_file(&mut page, file).unwrap();
    }
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/reference/api-reference.md");
    if std::env::var_os(SAVE).is_some() {
        std::fs::write(&path, &page).unwrap();
    }
    let is_current = std::fs::read_to_string(path).unwrap() == page;
    assert!(
        is_current,
        "docs/reference/api-reference.md is out of date; run this test with {SAVE}=1"
    );
}
