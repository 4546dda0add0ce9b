//! Prepares a snapshot as people write it for the JSONC parser. Everything keeps its line.
//!
//! Titles go, keys get their usual spelling, and `1e12` becomes a whole number. What is still
//! wrong is for the parser to find.

use anyhow::{Result, ensure};
use jsonc_parser::Scanner;
use jsonc_parser::tokens::Token;

use super::keys;

pub fn tidy(text: &str) -> Result<String> {
    let is_title = |line: &&str| {
        let line = line.trim_start();
        line.starts_with("//") || !(line.contains('{') || line.starts_with(['[', '"']))
    };
    let titles = text.split_inclusive('\n').take_while(is_title);
    let (title_lines, title_bytes) =
        titles.fold((0, 0), |(lines, bytes), title| (lines + 1, bytes + title.len()));
    // A snapshot that was pasted from a page can end with the page's code fence.
    let body = text[title_bytes..].trim_end().trim_end_matches('`');
    ensure!(body.trim_start().starts_with(['{', '/']), "it holds no JSON object");

    let (mut json, mut copied) = ("\n".repeat(title_lines), 0);
    json.reserve(body.len());
    let (mut scanner, mut last_string) = (Scanner::new(body, &Default::default()), None);
    while let Ok(Some(token)) = scanner.scan() {
        let range = scanner.token_start()..scanner.token_end();
        let replacement = match token {
            Token::String(text) => {
                last_string = Some((range, text));
                None
            }
            Token::Colon => last_string.take().and_then(|(range, written)| {
                let usual = keys::usual(&written).filter(|&usual| usual != written)?;
                Some((range.start + 1..range.end - 1, usual.to_owned()))
            }),
            // Padding keeps the columns of later errors right.
            Token::Number(text) => {
                last_string = None;
                let width = text.len().min(u8::MAX.into());
                whole_number(text).map(|number| (range, format!("{number:<width$}")))
            }
            _ => None,
        };
        if let Some((range, text)) = replacement {
            json.extend([&body[copied..range.start], &text]);
            copied = range.end;
        }
    }
    Ok(json + &body[copied..])
}

/// The whole number that `token` writes with a point or an exponent.
fn whole_number(token: &str) -> Option<u64> {
    let is_float =
        token.starts_with(|c: char| c.is_ascii_digit()) && token.contains(['.', 'e', 'E']);
    let number: f64 = is_float.then(|| token.parse().ok())??;
    (number.fract() == 0.0 && number < u64::MAX as f64).then_some(number as u64)
}

/// The line of the key or the object at a path such as `volumes.3.pinned`.
pub fn line_of(json: &str, wanted: &str) -> Option<usize> {
    let mut scanner = Scanner::new(json, &Default::default());
    let (mut path, mut last_string) = (Vec::<String>::new(), String::new());
    loop {
        let token = scanner.scan().ok()??;
        match (&token, path.last_mut()) {
            (Token::String(text), _) => last_string = text.to_string(),
            (Token::Colon, Some(key)) => key.clone_from(&last_string),
            (Token::Comma, Some(index)) => {
                *index = index.parse::<u64>().map_or(0, |it| it.saturating_add(1)).to_string();
            }
            (Token::CloseBrace | Token::CloseBracket, _) => drop(path.pop()),
            _ => {}
        }
        if matches!(token, Token::Colon | Token::OpenBrace) && path.join(".") == wanted {
            return Some(1 + json[..scanner.token_start()].matches('\n').count());
        } else if matches!(token, Token::OpenBrace | Token::OpenBracket) {
            path.push("0".to_owned());
        }
    }
}
