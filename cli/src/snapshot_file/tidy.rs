//! Rewrites a snapshot as people write it into strict JSON, in which everything keeps its line.
//!
//! Titles, comments and trailing commas go, keys get their usual spelling, and `1e12` becomes a
//! whole number. Text in strings is left alone, and what is still wrong is for the parser to find.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};

use super::keys::{self, Keys};

/// Far deeper than a snapshot goes.
const MAX_DEPTH: usize = 32;
const MAX_UNKNOWN_KEYS: usize = 10;
const MAX_KEY_CHARS: usize = 60;

#[derive(Default)]
pub struct Tidy {
    pub json: String,
    /// The first few keys that mean nothing where they are, each with its first line.
    pub unknown_keys: Vec<(usize, String)>,
    /// For each top-level key, the line on which each of its objects begins.
    lines: HashMap<&'static str, Vec<usize>>,
}

impl Tidy {
    pub fn line_of(&self, key: &str, position: usize) -> Option<usize> {
        self.lines.get(key)?.get(position).copied()
    }
}

/// An array or object that has been opened.
enum Open {
    Array,
    Object { keys: Option<Keys>, key: &'static str, expects_key: bool },
}

#[derive(Default)]
struct Tidier {
    done: Tidy,
    line: usize,
    open: Vec<Open>,
    /// The place in the output of a comma that nothing has followed yet.
    last_comma: Option<usize>,
}

pub fn tidy(text: &str) -> Result<Tidy> {
    let is_title = |line: &&str| {
        let line = line.trim_start();
        line.starts_with("//") || !(line.contains('{') || line.starts_with(['[', '"']))
    };
    let titles = text.split_inclusive('\n').take_while(is_title);
    let (title_lines, title_bytes) =
        titles.fold((0, 0), |(lines, bytes), title| (lines + 1, bytes + title.len()));
    // A snapshot that was pasted from a page can end with the page's code fence.
    let mut rest = text[title_bytes..].trim_end().trim_end_matches('`');
    ensure!(
        rest.trim_start().starts_with(['{', '/']),
        "it holds no JSON object with \"drives\" and \"volumes\""
    );
    let mut tidier = Tidier { line: title_lines + 1, ..Tidier::default() };
    tidier.done.json = "\n".repeat(title_lines);
    tidier.done.json.reserve(rest.len());
    while let Some(first) = rest.chars().next() {
        let token;
        (token, rest) = rest.split_at(token_bytes(first, rest));
        let line = tidier.line;
        tidier.take(token).map_err(|cause| anyhow::anyhow!("line {line}: {cause}"))?;
        tidier.line += token.matches('\n').count();
    }
    Ok(tidier.done)
}

fn is_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '+' | '-' | '.')
}

/// The length of the string, comment, word or single character with which `text` begins.
fn token_bytes(first: char, text: &str) -> usize {
    let end = match first {
        '"' => {
            let mut escaped = true;
            let closes = |byte| {
                let was_escaped = std::mem::replace(&mut escaped, false);
                escaped = byte == b'\\' && !was_escaped;
                byte == b'"' && !was_escaped
            };
            text.bytes().position(closes).map(|at| at + 1)
        }
        '/' if text.starts_with("//") => text.find('\n'),
        '/' if text.starts_with("/*") => text[2..].find("*/").map(|at| at + 4),
        _ if is_word(first) => text.find(|c| !is_word(c)),
        _ => Some(first.len_utf8()),
    };
    end.unwrap_or(text.len())
}

impl Tidier {
    fn take(&mut self, token: &str) -> Result<()> {
        let json = &mut self.done.json;
        if token.starts_with(char::is_whitespace)
            || token.starts_with("//")
            || token.starts_with("/*")
        {
            json.extend(token.chars().map(|c| if c == '\n' { c } else { ' ' }));
            return Ok(());
        }
        let last_comma = self.last_comma.take();
        match (token, self.open.last_mut()) {
            ("{" | "[", _) => self.begin(token == "{")?,
            ("}" | "]", _) => {
                self.open.pop();
                last_comma.into_iter().for_each(|at| json.replace_range(at..=at, " "));
            }
            (",", innermost) => {
                self.last_comma = Some(json.len());
                if let Some(Open::Object { expects_key, .. }) = innermost {
                    *expects_key = true;
                }
            }
            ("“" | "”" | "„" | "'", _) => {
                bail!("JSON takes straight double quotes, not {token}")
            }
            ("NaN" | "nan" | "Infinity" | "-Infinity" | "inf" | "-inf", _) => {
                bail!("{token} is not a number that a snapshot can hold")
            }
            (_, Some(Open::Object { expects_key: true, .. })) => return self.key(token),
            _ => {
                if let Some(number) = whole_number(token) {
                    *json += &format!("{number:<0$}", token.len().min(u8::MAX.into()));
                    return Ok(());
                }
            }
        }
        self.done.json += token;
        Ok(())
    }

    fn begin(&mut self, is_object: bool) -> Result<()> {
        ensure!(self.open.len() < MAX_DEPTH, "it is nested more than {MAX_DEPTH} deep");
        if !is_object {
            self.open.push(Open::Array);
            return Ok(());
        }
        let key = |open: &Open| match open {
            Open::Array => None,
            Open::Object { key, .. } => Some(*key),
        };
        let path: Vec<_> = self.open.iter().filter_map(key).collect();
        if let [list] = path[..] {
            self.done.lines.entry(list).or_default().push(self.line);
        }
        self.open.push(Open::Object { keys: keys::at(&path), key: "", expects_key: true });
        Ok(())
    }

    fn key(&mut self, token: &str) -> Result<()> {
        ensure!(
            !token.starts_with(|c: char| c.is_ascii_digit()),
            "a number stands where a key should; JSON has no decimal comma or thousands separator"
        );
        let beside_snapshot: Keys = if self.open.len() == 1 { &["policy"] } else { &[] };
        let Some(Open::Object { keys, key, expects_key }) = self.open.last_mut() else {
            return Ok(());
        };
        (*key, *expects_key) = ("", false);
        let written = token.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        let written = written.filter(|written| !written.contains('\n'));
        let written = written.context("a key must be in double quotes")?;
        let known = || keys.iter().flat_map(|keys| keys.iter().chain(beside_snapshot));
        match known().find(|&&it| it == written).or_else(|| known().find(|it| alike(it, written))) {
            Some(usual) => {
                *key = usual;
                self.done.json.extend(["\"", usual, "\""]);
            }
            None => {
                self.done.json += token;
                let unknown = &mut self.done.unknown_keys;
                if keys.is_some() && unknown.len() < MAX_UNKNOWN_KEYS {
                    let shown = format!("{written:.MAX_KEY_CHARS$}");
                    if unknown.iter().all(|(_, earlier)| *earlier != shown) {
                        unknown.push((self.line, shown));
                    }
                }
            }
        }
        Ok(())
    }
}

/// Whether two keys differ only in case and in what parts their words.
fn alike(usual: &str, written: &str) -> bool {
    let letters = written.bytes().filter(|byte| !b" _-".contains(byte));
    letters.map(|byte| byte.to_ascii_lowercase()).eq(usual.bytes().map(|b| b.to_ascii_lowercase()))
}

/// The whole number that `token` writes with a point or an exponent.
fn whole_number(token: &str) -> Option<u64> {
    let is_float =
        token.starts_with(|c: char| c.is_ascii_digit()) && token.contains(['.', 'e', 'E']);
    let number: f64 = is_float.then(|| token.parse().ok())??;
    (number.fract() == 0.0 && number < u64::MAX as f64).then_some(number as u64)
}
