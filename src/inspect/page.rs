//! A report as one HTML document, which has no scripts and loads nothing.

use super::Report;
use super::view::{self, Table};
use crate::html;

pub fn page(report: &Report) -> String {
    let headline = |(name, figure)| format!("<div><b>{figure}</b>{name}</div>");
    let mut families = view::families(report);
    families.rows.iter_mut().for_each(|[label, ..]| *label = html::key(label.as_bytes()));
    // On a narrow screen, each cell names its column.
    let name_cell =
        |(name, column)| format!(r#".wide td:nth-child({column})::before {{ content: "{name}"; }}"#);
    let cell_names: String = families.header.into_iter().zip(1..).skip(1).map(name_cell).collect();
    let memory = view::slabs(report).into_iter().chain([view::need(report)]);
    let caveats: String = report.caveats.iter().map(|caveat| html::note(&escape(caveat))).collect();
    format!(
        include_str!("page.html"),
        style = html::STYLE,
        cell_names = cell_names,
        subtitle = escape(&view::subtitle(report)),
        headlines = view::headlines(report).into_iter().map(headline).collect::<String>(),
        memory = memory.map(section).collect::<String>(),
        families = section(families),
        caveats = html::section(view::CAVEATS_TITLE, &caveats),
    )
}

fn section<const N: usize>(Table { title, header, rows, note }: Table<N>) -> String {
    let notes: String = note.lines().map(|line| html::note(&escape(line))).collect();
    html::section(title, &format!(r#"<div class="scrolls">{}</div>{notes}"#, html::table(header, rows)))
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
