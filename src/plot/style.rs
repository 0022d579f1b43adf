//! Line styles. Series differ by marker as well as colour, for colour-blind readers.

use std::fmt::{self, Formatter};

/// From Okabe and Ito's palette for colour-blind readers: those that show on both white and black.
const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"];
/// Relative SVG paths: a disc, a square, a triangle, a diamond and an inverted triangle.
const MARKERS: [&str; 5] = [
    "m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0",
    "m-3-3h6v6h-6z",
    "m0-4.5 4.3 7.5h-8.6z",
    "m0-4.5 4.5 4.5-4.5 4.5-4.5-4.5z",
    "m0 4.5 4.3-7.5h-8.6z",
];
const BOUND_DASHES: [&str; 2] = ["6 4", "2 3"];
const BOUND_MARKER: &str = "m-2 0a2 2 0 1 0 4 0a2 2 0 1 0-4 0";

pub struct LineStyle {
    pub name: &'static str,
    colour: &'static str,
    dashes: &'static str,
    marker: &'static str,
}

/// One style per series name, the same in every panel. Bounds come last.
pub struct Palette(Vec<LineStyle>);

impl Palette {
    /// Takes each line's name, and whether it is a bound.
    pub fn new(lines: impl Iterator<Item = (&'static str, bool)>) -> Self {
        let (mut policies, mut bounds) = (Vec::new(), Vec::new());
        for (name, is_bound) in lines {
            let names = if is_bound { &mut bounds } else { &mut policies };
            if !names.contains(&name) {
                names.push(name);
            }
        }
        let policies = policies.into_iter().enumerate().map(|(index, name)| LineStyle {
            name,
            colour: COLOURS[index % COLOURS.len()],
            dashes: if index < COLOURS.len() { "none" } else { "9 2" },
            marker: MARKERS[index % MARKERS.len()],
        });
        let bounds = (bounds.into_iter().zip(BOUND_DASHES.into_iter().cycle()))
            .map(|(name, dashes)| LineStyle { name, colour: "currentColor", dashes, marker: BOUND_MARKER });
        Self(policies.chain(bounds).collect())
    }

    pub fn iter(&self) -> std::slice::Iter<'_, LineStyle> {
        self.0.iter()
    }
}

impl LineStyle {
    /// A solid line with disc markers, in the colour that CSS gives its parent element.
    pub const INHERITED: Self = Self { name: "", colour: "currentColor", dashes: "none", marker: MARKERS[0] };

    pub fn draw_line(&self, svg: &mut Formatter, points: &[(f64, f64)]) -> fmt::Result {
        let Self { colour, dashes, .. } = self;
        write!(svg, r#"<polyline fill="none" stroke="{colour}" stroke-width="1.8" "#)?;
        write!(svg, r#"stroke-dasharray="{dashes}" points=""#)?;
        points.iter().try_for_each(|(x, y)| write!(svg, "{x:.1},{y:.1} "))?;
        writeln!(svg, r#""/>"#)
    }

    pub fn draw_markers(&self, svg: &mut Formatter, points: &[(f64, f64)]) -> fmt::Result {
        write!(svg, r#"<path fill="{}" d=""#, self.colour)?;
        points.iter().try_for_each(|(x, y)| write!(svg, "M{x:.1} {y:.1}{}", self.marker))?;
        writeln!(svg, r#""/>"#)
    }
}
