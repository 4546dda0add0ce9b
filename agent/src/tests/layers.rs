//! Holds the direction of imports between the crate's top-level modules.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

/// From the top down. A module may use only the modules of later lines.
const LAYERS: &[&[&str]] = &[
    &["node"],
    &["control"],
    &["copier", "collector", "recovery", "inventory", "frontend"],
    &["replication"],
    &["route"],
    &["ownership"],
    &["volume"],
    &["slot"],
    &["peer"],
    &["tasks", "trace"],
    &["error"],
    &["store"],
    &["cluster_map", "memory_cache", "page_map"],
    &["drive"],
    &["types", "page_table", "panics", "safeguard"],
];

/// What any module may use: a function of `lib.rs`, and the support for tests.
const UNLAYERED: [&str; 2] = ["blocking", "tests"];

const MAX_LOOSE_FILES: usize = 10;

fn layer_of(module: &str) -> Option<usize> {
    LAYERS.iter().position(|layer| layer.contains(&module))
}

/// The items of the crate's root that `code` names, from a module `depth` levels below the root.
fn root_items(code: &str, depth: usize) -> Vec<&str> {
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
    let tokens = lines.flat_map(|line| line.split_inclusive(|c| !is_word(c))).flat_map(|piece| {
        let (word, mark) = piece.split_at(piece.trim_end_matches(|c| !is_word(c)).len());
        [word, mark.trim()]
    });
    // `at` is the depth that the path has reached, while it consists of `crate` and `super`.
    let (mut found, mut at, mut groups) = (Vec::new(), None, Vec::new());
    for token in tokens {
        match token {
            "" | ":" | "self" => {}
            "crate" => at = Some(0),
            "super" => at = Some(at.unwrap_or(depth).saturating_sub(1)),
            "{" => groups.push(at),
            "," => at = groups.last().copied().flatten(),
            "}" => at = groups.pop().and(None),
            ")" => at = None,
            item => found.extend((at.take() == Some(0)).then_some(item)),
        }
    }
    found
}

/// What the file at `path`, within `src`, uses and must not.
fn forbidden_uses<'a>(path: &str, code: &'a str) -> Vec<&'a str> {
    let modules = Vec::from_iter(path.trim_end_matches(".rs").trim_end_matches("/mod").split('/'));
    let (code, unit_tests) = code.split_once("\nmod tests {").unwrap_or((code, ""));
    let mut used =
        [root_items(code, modules.len()), root_items(unit_tests, modules.len() + 1)].concat();
    let is_below = |item| layer_of(item) > layer_of(modules[0]);
    used.retain(|&item| item != modules[0] && !UNLAYERED.contains(&item) && !is_below(item));
    used
}

fn files_in(dir: &Path) -> Vec<PathBuf> {
    let paths = dir.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

#[test]
fn every_module_has_a_layer_and_uses_only_lower_ones() {
    let (mut modules, mut loose_files) = (BTreeSet::new(), 0);
    // Tests run in their package's directory.
    for file in files_in("src".as_ref()) {
        let path = file.strip_prefix("src").unwrap().to_str().unwrap();
        let module = path.split(['/', '.']).next().unwrap();
        loose_files += usize::from(!path.contains('/'));
        if !["lib", "tests"].contains(&module) {
            modules.insert(module.to_owned());
            let code = std::fs::read_to_string(&file).unwrap();
            assert_eq!(forbidden_uses(path, &code), [""; 0], "{path} uses what is not below it");
        }
    }
    assert_eq!(modules, LAYERS.concat().into_iter().map(String::from).collect());
    assert!(loose_files <= MAX_LOOSE_FILES, "{loose_files} files lie loose in src");
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    for (code, forbidden) in [
        ("use crate::volume::Volume;", &["volume"][..]),
        ("use crate::{\n    drive::{Drive, Slot},\n    route,\n};", &["route"]),
        ("use super::super::node::Config;", &["node"]),
        ("use super::{Slots, super::{peer, control}};", &["control"]),
        ("fn f() { crate::copier::run(a, b) }", &["copier"]),
        ("use crate::Agent; use crate::*; use crate as root;", &["Agent", "*", "as"]),
        ("pub(crate) use super::volume; // Fine.\n/// See [`crate::node`].", &[]),
    ] {
        assert_eq!(forbidden_uses("slot/labels.rs", code), forbidden, "{code}");
    }
    assert_eq!(forbidden_uses("copier/mod.rs", "use super::recovery;"), ["recovery"]);
}
