//! HTML fragments. Client-supplied bytes must go through [`key`], which escapes them.

pub const STYLE: &str = include_str!("style.css");
const MAX_NARROW_COLUMNS: usize = 4;

/// Markup is escaped, and any byte but printable ASCII is written as `\xNN`, so no two keys look alike.
pub fn key(bytes: &[u8]) -> String {
    let shown = |&byte: &u8| match byte {
        b'<' | b'>' | b'&' | b'"' | b'\'' => format!("&#{byte};"),
        b'!'..=b'~' if byte != b'\\' => char::from(byte).into(),
        _ => format!("\\x{byte:02x}"),
    };
    format!("<code>{}</code>", bytes.iter().map(shown).collect::<String>())
}

/// A dash if `share` is not finite, as after a division by zero.
pub fn percent(share: f64) -> String {
    if share.is_finite() { format!("{:.1}%", 100.0 * share.clamp(0.0, 1.0)) } else { "–".into() }
}

pub fn bar(share: f64) -> String {
    format!(r#"{}<span class="bar" style="--share: {:.1}%"></span>"#, percent(share), 100.0 * share.max(0.0))
}

pub fn bytes(bytes: f64) -> String {
    format!("{}", indicatif::BinaryBytes(bytes as u64))
}

pub fn count(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}

pub fn note(text: &str) -> String {
    format!("<p>{text}</p>")
}

pub fn section(title: &str, body: &str) -> String {
    format!("<section><h2>{title}</h2>{body}</section>\n")
}

/// The section spans the page.
pub fn wide(section: String) -> String {
    section.replacen("<section", r#"<section class="wide""#, 1)
}

pub fn headlines(figures: impl IntoIterator<Item = (&'static str, String)>) -> String {
    figures
        .into_iter()
        .map(|(name, value)| format!("<div><b>{value}</b><small>{name}</small></div>"))
        .collect()
}

/// On a narrow screen, each row of a table with many columns becomes a block of named cells.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let cell = |(name, value)| {
        if N > MAX_NARROW_COLUMNS {
            format!(r#"<td data-name="{name}">{value}</td>"#)
        } else {
            format!("<td>{value}</td>")
        }
    };
    let row =
        |row: [String; N]| format!("<tr>{}</tr>", header.into_iter().zip(row).map(cell).collect::<String>());
    let rows: String = rows.into_iter().map(row).collect();
    format!("<table><tr><th>{}</th></tr>{rows}</table>", header.join("</th><th>"))
}
