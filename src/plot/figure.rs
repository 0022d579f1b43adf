//! A standalone SVG document of miss ratio against cache size, with one panel per trace.

use std::fmt::{self, Display, Formatter};

use super::axis::Axis;
use super::chart::{CENTRED, Chart, text};
use super::style::Palette;

const PANEL_WIDTH: f64 = 440.0;
const PANEL_HEIGHT: f64 = 320.0;
/// The edges of a panel's plotting area.
const LEFT: f64 = 64.0;
const RIGHT: f64 = PANEL_WIDTH - 28.0;
const TOP: f64 = 38.0;
const BOTTOM: f64 = PANEL_HEIGHT - 52.0;
const LEGEND_ROW: f64 = 22.0;
const LEGEND_COLUMN: f64 = 125.0;
const MAX_TITLE_LEN: usize = 46;

/// The image has its own background, so it stays readable where the dark scheme is ignored.
const STYLE: &str = "\
svg { color: #1f2328 } .page { fill: #ffffff } text { fill: currentColor }
@media (prefers-color-scheme: dark) { svg { color: #e6edf3 } .page { fill: #0d1117 } }";

/// Displays as an SVG document.
pub struct Plot {
    /// The y-axis title.
    pub measure: &'static str,
    pub panels: Vec<Panel>,
}

pub struct Panel {
    pub title: String,
    /// Whether sizes are in bytes rather than items.
    pub is_in_bytes: bool,
    pub lines: Vec<Line>,
}

pub struct Line {
    pub name: &'static str,
    /// Whether it is an offline bound, such as Belady's, rather than a policy.
    pub is_bound: bool,
    /// (cache size, ratio), in ascending order of size. Sizes are at least 1.
    pub points: Vec<(u64, f64)>,
}

impl Display for Plot {
    fn fmt(&self, svg: &mut Formatter) -> fmt::Result {
        let lines = self.panels.iter().flat_map(|panel| &panel.lines);
        let palette = Palette::new(lines.map(|line| (line.name, line.is_bound)));
        let columns = match self.panels.len() {
            count @ 1..=3 => count,
            4 => 2,
            _ => 3,
        };
        let width = columns as f64 * PANEL_WIDTH;
        let legend_columns = ((width - LEFT) / LEGEND_COLUMN) as usize;
        let legend_height = LEGEND_ROW * palette.iter().len().div_ceil(legend_columns) as f64 + 10.0;
        let height = legend_height + PANEL_HEIGHT * self.panels.len().div_ceil(columns) as f64;

        write!(svg, r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" "#)?;
        writeln!(svg, r#"viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">"#)?;
        writeln!(svg, "<title>{} against cache size</title>\n<style>\n{STYLE}\n</style>", self.measure)?;
        writeln!(svg, r#"<rect class="page" width="{width}" height="{height}" rx="6"/>"#)?;
        for (index, style) in palette.iter().enumerate() {
            let x = LEFT + LEGEND_COLUMN * (index % legend_columns) as f64;
            let y = LEGEND_ROW * (index / legend_columns + 1) as f64;
            style.draw_line(svg, &[(x, y), (x + 28.0, y)])?;
            style.draw_markers(svg, &[(x + 14.0, y)])?;
            text(svg, (x + 35.0, y + 4.0), "", style.name)?;
        }
        for (index, panel) in self.panels.iter().enumerate() {
            let x = PANEL_WIDTH * (index % columns) as f64;
            let y = legend_height + PANEL_HEIGHT * (index / columns) as f64;
            writeln!(svg, r#"<g transform="translate({x} {y})">"#)?;
            panel.draw(svg, self.measure, &palette)?;
            writeln!(svg, "</g>")?;
        }
        writeln!(svg, "</svg>")
    }
}

impl Panel {
    fn draw(&self, svg: &mut Formatter, measure: &str, palette: &Palette) -> fmt::Result {
        let points = || self.lines.iter().flat_map(|line| &line.points);
        let chart = Chart {
            x: Axis::of_sizes(points().map(|point| point.0 as f64), self.is_in_bytes, LEFT..RIGHT),
            y: Axis::of_ratios(points().map(|point| point.1), BOTTOM..TOP),
        };

        text(svg, (LEFT, TOP - 14.0), r#" font-size="13" font-weight="bold""#, &shortened(&self.title))?;
        chart.draw_axes(svg)?;
        let size_name = if self.is_in_bytes { "Cache size" } else { "Cache size in items" };
        text(svg, (LEFT.midpoint(RIGHT), BOTTOM + 38.0), CENTRED, size_name)?;
        let upright = format!(r#"{CENTRED} transform="rotate(-90)""#);
        text(svg, (-TOP.midpoint(BOTTOM), 20.0), &upright, measure)?;

        // In reverse, so that the first series is drawn on top.
        for style in palette.iter().rev() {
            for line in self.lines.iter().filter(|line| line.name == style.name) {
                let pixels = chart.to_pixels(line.points.iter().map(|&(size, ratio)| (size as f64, ratio)));
                style.draw_line(svg, &pixels)?;
                style.draw_markers(svg, &pixels)?;
            }
        }
        Ok(())
    }
}

/// Elides the middle, since similar names tend to differ at one end.
fn shortened(title: &str) -> String {
    let chars: Vec<char> = title.chars().collect();
    if chars.len() <= MAX_TITLE_LEN {
        return title.to_owned();
    }
    let (start, end) = (&chars[..MAX_TITLE_LEN / 2], &chars[chars.len() + 1 - MAX_TITLE_LEN / 2..]);
    start.iter().chain(&['…']).chain(end).collect()
}
