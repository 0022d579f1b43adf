//! The parts common to every chart: the grid, the tick labels, and mapping data to pixels.

use std::fmt::{self, Formatter};

use super::axis::{Axis, Tick};

pub const CENTRED: &str = r#" text-anchor="middle""#;

pub struct Chart {
    pub x: Axis,
    pub y: Axis,
}

impl Chart {
    pub fn draw_axes(&self, svg: &mut Formatter) -> fmt::Result {
        let (left, right) = (self.x.positions.start, self.x.positions.end);
        let (bottom, top) = (self.y.positions.start, self.y.positions.end);
        for Tick { value, label } in &self.x.ticks {
            let x = self.x.position(*value);
            if self.x.has_grid {
                grid_line(svg, format_args!("M{x:.1} {top}V{bottom}"))?;
            }
            text(svg, (x, bottom + 18.0), CENTRED, label)?;
        }
        for Tick { value, label } in &self.y.ticks {
            let y = self.y.position(*value);
            if self.y.has_grid {
                grid_line(svg, format_args!("M{left} {y:.1}H{right}"))?;
            }
            text(svg, (left - 8.0, y + 4.0), r#" text-anchor="end""#, label)?;
        }
        Ok(())
    }

    pub fn to_pixels(&self, points: impl Iterator<Item = (f64, f64)>) -> Vec<(f64, f64)> {
        points.map(|(x, y)| (self.x.position(x), self.y.position(y))).collect()
    }
}

fn grid_line(svg: &mut Formatter, path: fmt::Arguments) -> fmt::Result {
    writeln!(svg, r#"<path d="{path}" stroke="currentColor" opacity="0.15"/>"#)
}

/// Escapes `content`, but not `attributes`.
pub fn text(svg: &mut Formatter, (x, y): (f64, f64), attributes: &str, content: &str) -> fmt::Result {
    let is_forbidden =
        |character: char| character.is_control() || matches!(character, '\u{fffe}' | '\u{ffff}');
    let escaped = content.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    let escaped = escaped.replace(is_forbidden, "\u{fffd}");
    writeln!(svg, r#"<text x="{x:.1}" y="{y:.1}"{attributes}>{escaped}</text>"#)
}
