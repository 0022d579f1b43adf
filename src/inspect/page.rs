//! A report as one HTML document, which has no scripts and loads nothing.

use super::Report;
use super::view::{self, Table};
use crate::html;

pub fn page(report: &Report) -> String {
    let mut families = view::families(report);
    families.rows.iter_mut().for_each(|[label, ..]| *label = html::key(label.as_bytes()));
    let memory = view::slabs(report).into_iter().chain([view::need(report)]);
    let caveats: String = report.caveats.iter().map(|caveat| html::note(&escape(caveat))).collect();
    format!(
        include_str!("page.html"),
        style = html::STYLE,
        subtitle = escape(&view::subtitle(report)),
        headlines = html::headlines(view::headlines(report)),
        memory = memory.map(section).collect::<String>(),
        families = html::wide(section(families)),
        caveats = html::wide(html::section(view::CAVEATS_TITLE, &caveats)),
    )
}

fn section<const N: usize>(Table { title, header, rows, note }: Table<N>) -> String {
    let notes: String = note.lines().map(|line| html::note(&escape(line))).collect();
    html::section(title, &(html::table(header, rows) + &notes))
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
