//! The SVG plots.

use std::path::Path;

use plotters::prelude::*;

use super::Result;
use super::report::{Curve, Plot, number};

const SIZE: (u32, u32) = (760, 400);
const FONT: (&str, u32) = ("sans-serif", 16);
/// These can be told apart with any kind of colour blindness.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

/// Draws each plot that has a curve.
pub fn draw_all(curves: &[Curve], folder: &Path) -> Result<()> {
    for (plot, file, title) in [
        (Plot::Cold, "cold.svg", "From a Cold database to its first row"),
        (Plot::Warm, "warm.svg", "Reading one row of a warm database"),
        (Plot::Herd, "herd.svg", "From N starts at once to the last first row"),
        (Plot::Saturation, "saturation.svg", "The time to wake a herd, by how many wake at once"),
    ] {
        let curves: Vec<_> = curves.iter().filter(|curve| curve.plot == plot).collect();
        if !curves.is_empty() {
            draw(plot, title, &curves, &folder.join(file))?;
        }
    }
    Ok(())
}

fn draw(plot: Plot, title: &str, curves: &[&Curve], file: &Path) -> Result<()> {
    // A percentile is placed by how rare it is, so that 90, 99 and 99.9 are evenly spaced.
    let is_herd = matches!(plot, Plot::Herd | Plot::Saturation);
    let position = |&(x, y): &(f64, f64)| (if is_herd { x } else { 100.0 / (100.0 - x) }, y.max(1e-3));
    let label =
        |x: &f64| if is_herd { number(*x) } else { format!("{}", (1000.0 - 1000.0 / x).round() / 10.0) };
    let points = || curves.iter().flat_map(|curve| &curve.points).map(position);
    let right = 1.05 * points().map(|point| point.0).fold(10.0, f64::max);
    let lowest = points().map(|point| point.1).fold(f64::MAX, f64::min);
    let highest = points().map(|point| point.1).fold(0.0, f64::max);
    let low = lowest / 1.3;
    // Room at the top for the legend.
    let high = highest * (highest / lowest).max(2.0).powf(0.6);
    let x_ticks: &[f64] = if is_herd { &[1.0, 10.0, 100.0, 1e3, 1e4] } else { &[1.0, 2.0, 10.0, 100.0, 1e3] };
    let x_ticks = x_ticks.iter().copied().filter(|x| *x <= right).collect();
    let steps: &[f64] = if high / low < 30.0 { &[1.0, 2.0, 3.0, 4.0, 6.0] } else { &[1.0, 3.0] };
    let y_ticks = (-3..6).flat_map(|power| steps.iter().map(move |step| step * 10_f64.powi(power)));
    let y_ticks = y_ticks.filter(|y| (low..high).contains(y)).collect();

    let area = SVGBackend::new(file, SIZE).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(title, (FONT.0, 20))
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(72)
        .build_cartesian_2d(
            (1.0..right).log_scale().with_key_points(x_ticks),
            (low..high).log_scale().with_key_points(y_ticks),
        )?;
    chart
        .configure_mesh()
        .x_desc(match plot {
            Plot::Herd => "N",
            Plot::Saturation => "max_concurrent_warms",
            Plot::Cold | Plot::Warm => "percentile",
        })
        .y_desc("milliseconds")
        .x_label_formatter(&label)
        .y_label_formatter(&|y| number(*y))
        .label_style(FONT)
        .bold_line_style(BLACK.mix(0.12))
        .draw()?;
    for (curve, colour) in curves.iter().zip(COLOURS.into_iter().cycle()) {
        let style = colour.filled().stroke_width(2);
        let point_size = if is_herd { 3 } else { 0 };
        chart
            .draw_series(LineSeries::new(curve.points.iter().map(position), style).point_size(point_size))?
            .label(&curve.name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .background_style(WHITE.mix(0.85))
        .label_font(FONT)
        .draw()?;
    Ok(area.present()?)
}
