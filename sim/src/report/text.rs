//! Numbers and outside text as the page shows them.

/// Text that is safe in an element or a quoted attribute.
pub(super) fn escaped(text: &str) -> String {
    let escape = |character: char| match character {
        '&' | '<' | '>' | '"' | '\'' => format!("&#{};", u32::from(character)),
        _ if character.is_control() => char::REPLACEMENT_CHARACTER.into(),
        _ => character.into(),
    };
    text.chars().map(escape).collect()
}

pub(crate) fn milliseconds(ms: f64) -> String {
    match ms {
        ..1.0 => format!("{ms:.2} ms"),
        ..100.0 => format!("{ms:.1} ms"),
        ..10_000.0 => format!("{ms:.0} ms"),
        _ => format!("{:.0} s", ms / 1e3),
    }
}

/// The unit that suits a length of time, and its seconds.
pub(super) fn time_unit(seconds: f64) -> (&'static str, f64) {
    let units = [("days", 86_400.0), ("hours", 3_600.0), ("minutes", 60.0)];
    let small = if seconds > 1.0 { ("seconds", 1.0) } else { ("milliseconds", 1e-3) };
    units.into_iter().find(|(_, unit)| seconds >= 3.0 * unit).unwrap_or(small)
}

pub(super) fn duration(seconds: f64) -> String {
    let (name, unit) = time_unit(seconds);
    format!("{} {name}", (10.0 * seconds / unit).round() / 10.0)
}

/// A count with commas between its thousands.
pub(super) fn grouped(count: u64) -> String {
    match count {
        ..1_000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1_000), count % 1_000),
    }
}
