//! A line chart of ratios, as inline SVG.

use super::html::percent;

const LEFT: f64 = 44.0;
const WIDTH: f64 = 460.0;
const TOP: f64 = 16.0;
const HEIGHT: f64 = 170.0;

pub struct Line {
    pub class: &'static str,
    /// Across, from 0 to 1, and the ratio.
    pub points: Vec<(f64, f64)>,
    /// Whether each point has a dot and its value.
    pub is_marked: bool,
}

/// `ticks` are the labels along the bottom, evenly spaced from end to end.
pub fn chart(description: &str, lines: &[Line], ticks: &[String]) -> String {
    let ratios = || lines.iter().flat_map(|line| &line.points).map(|&(_, ratio)| ratio.clamp(0.0, 1.0));
    let (least, most) = (ratios().fold(1.0, f64::min), ratios().fold(0.0, f64::max));
    let step = [0.01, 0.02, 0.05, 0.1].into_iter().find(|step| most - least < 4.0 * step).unwrap_or(0.2);
    let last = (most / step).ceil().max(1.0);
    let first = (least / step).floor().min(last - 1.0);
    let place = |&(across, ratio): &(f64, f64)| {
        (LEFT + across * WIDTH, TOP + HEIGHT * (last - ratio.clamp(0.0, 1.0) / step) / (last - first))
    };

    let mut svg = format!(r#"<svg viewBox="0 0 540 210" role="img" aria-label="{description}">"#);
    for level in (first as u32..=last as u32).map(|level| f64::from(level) * step) {
        let (_, y) = place(&(0.0, level));
        svg += &format!(
            r#"<line x1="{LEFT}" x2="{}" y1="{y:.1}" y2="{y:.1}"/><text y="{:.1}">{:.0}%</text>"#,
            LEFT + WIDTH,
            y + 4.0,
            100.0 * level
        );
    }
    for (index, tick) in ticks.iter().enumerate() {
        let x = LEFT + WIDTH * index as f64 / (ticks.len() - 1) as f64;
        let (x, anchor) = if index == 0 { (x - 16.0, "start") } else { (x, "middle") };
        svg += &format!(r#"<text x="{x:.1}" y="205" text-anchor="{anchor}">{tick}</text>"#);
    }
    for line in lines {
        let points: String = line.points.iter().map(place).map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
        svg += &format!(r#"<g class="{}"><polyline points="{points}"/>"#, line.class);
        for point in line.points.iter().filter(|_| line.is_marked) {
            let (x, y) = place(point);
            svg += &format!(
                r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5"/><text x="{:.1}" y="{:.1}">{}</text>"#,
                x - 4.0,
                y - 7.0,
                percent(point.1)
            );
        }
        svg += "</g>";
    }
    svg + "</svg>"
}
