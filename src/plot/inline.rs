//! A small chart of ratios to embed in HTML. The page's CSS sets its colours.

use std::fmt::{self, Display, Formatter};

use super::axis::Axis;
use super::chart::{Chart, text};
use super::style::LineStyle;

/// The edges of the plotting area.
const LEFT: f64 = 52.0;
const RIGHT: f64 = 504.0;
const TOP: f64 = 16.0;
const BOTTOM: f64 = 186.0;

/// Displays as an `<svg>` element.
pub struct InlineChart<'a> {
    /// For screen readers.
    pub description: &'static str,
    pub series: &'a [Series],
    /// Evenly spaced along the x axis, from end to end.
    pub x_labels: &'a [String],
}

pub struct Series {
    /// The CSS class that sets its colour.
    pub class: &'static str,
    /// (x from 0 to 1, ratio).
    pub points: Vec<(f64, f64)>,
    /// If there is one for each point, a band reaches that far above and below.
    pub errors: Vec<f64>,
    /// If set, each point gets a marker, and its ratio formatted by this.
    pub point_label: Option<fn(f64) -> String>,
}

impl Series {
    pub fn new(class: &'static str) -> Self {
        Self { class, points: Vec::new(), errors: Vec::new(), point_label: None }
    }

    /// Along its top, and back along its bottom.
    fn band(&self) -> impl Iterator<Item = (f64, f64)> {
        let edge = |sign: f64| {
            let points = self.points.iter().zip(&self.errors);
            points.map(move |(&(x, ratio), error)| (x, (ratio + sign * error).clamp(0.0, 1.0)))
        };
        edge(1.0).chain(edge(-1.0).rev())
    }

    fn clamped(&self) -> impl Iterator<Item = (f64, f64)> {
        self.points.iter().map(|&(x, ratio)| (x, ratio.clamp(0.0, 1.0)))
    }
}

impl Display for InlineChart<'_> {
    fn fmt(&self, svg: &mut Formatter) -> fmt::Result {
        let ratios = self
            .series
            .iter()
            .flat_map(|series| series.clamped().chain(series.band()))
            .map(|(_, ratio)| ratio);
        let chart = Chart {
            x: Axis::of_labels(self.x_labels, LEFT..RIGHT),
            y: Axis::of_percentages(ratios, BOTTOM..TOP),
        };
        writeln!(svg, r#"<svg viewBox="0 0 540 210" role="img" aria-label="{}">"#, self.description)?;
        chart.draw_axes(svg)?;
        for series in self.series {
            let pixels = chart.to_pixels(series.clamped());
            writeln!(svg, r#"<g class="{}">"#, series.class)?;
            if !series.errors.is_empty() {
                write!(svg, r#"<polygon fill="currentColor" opacity="0.15" points=""#)?;
                chart.to_pixels(series.band()).iter().try_for_each(|(x, y)| write!(svg, "{x:.1},{y:.1} "))?;
                writeln!(svg, r#""/>"#)?;
            }
            LineStyle::INHERITED.draw_line(svg, &pixels)?;
            if let Some(label) = series.point_label {
                LineStyle::INHERITED.draw_markers(svg, &pixels)?;
                for (&(x, y), &(_, ratio)) in pixels.iter().zip(&series.points) {
                    text(svg, (x - 4.0, y - 7.0), "", &label(ratio))?;
                }
            }
            writeln!(svg, "</g>")?;
        }
        write!(svg, "</svg>")
    }
}
