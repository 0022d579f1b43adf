//! SVG line charts: a standalone [`Plot`] for `simulate --plot`, and an [`InlineChart`] for the status
//! page. Both are layouts over the same axes and line styles.

mod axis;
mod chart;
mod figure;
mod inline;
mod style;

pub use figure::{Line, Panel, Plot};
pub use inline::{InlineChart, Series};
