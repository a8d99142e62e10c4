//! Each row's margin to its target, as a bar on a logarithmic scale.

use std::error::Error;
use std::path::Path;

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::report::Report;

const MET: RGBColor = RGBColor(31, 110, 190);
const SHORT: RGBColor = RGBColor(205, 85, 20);
const WIDEST: f64 = 32.0;

pub(crate) fn draw(Report(rows): &Report, path: &Path) -> Result<(), Box<dyn Error>> {
    let rows: Vec<(&str, f64)> = rows
        .iter()
        .filter_map(|row| Some((&*row.work, row.margin?)))
        .collect();
    let area = SVGBackend::new(path, (1000, 70 + 20 * rows.len() as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .margin(12)
        .margin_left(560)
        .x_label_area_size(44)
        .build_cartesian_2d(-2.0..WIDEST.log2(), 0.0..rows.len() as f64)?;
    chart
        .configure_mesh()
        .disable_y_mesh()
        .max_light_lines(0)
        .x_labels(8)
        .x_label_formatter(&|power| format!("{} ×", power.exp2()))
        .x_desc(format!(
            "Times better than the target, up to {WIDEST}. Left of 1 falls short."
        ))
        .label_style(("sans-serif", 15))
        .draw()?;
    let label = TextStyle::from(("sans-serif", 15)).pos(Pos::new(HPos::Right, VPos::Center));
    for (index, &(work, margin)) in rows.iter().rev().enumerate() {
        let middle = index as f64 + 0.5;
        let end = margin.clamp(0.25, WIDEST).log2();
        let colour = if margin < 1.0 { SHORT } else { MET };
        chart.draw_series([Rectangle::new(
            [(0.0, middle - 0.35), (end, middle + 0.35)],
            colour.filled(),
        )])?;
        let (left, height) = chart.backend_coord(&(-2.0, middle));
        area.draw_text(work, &label, (left - 8, height))?;
    }
    Ok(area.present()?)
}
