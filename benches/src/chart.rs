//! Draws the first table as an SVG.

use crate::case::{Case, Load, Subject};
use crate::runner::Results;
use crate::tables::{PEERS, flood};

const ROW: usize = 26;
const LONGEST_BAR: f64 = 210.0;

pub fn draw(results: &Results) -> String {
    let subjects: Vec<_> = [Subject::Rlog].into_iter().chain(PEERS).collect();
    let text = |x: f64, y: usize, style: &str, text: &str| {
        format!("<text x=\"{x:.0}\" y=\"{y}\" {style}>{text}</text>\n")
    };
    let height = 50 + ROW * subjects.len();
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 720 {height}\" font-family=\"sans-serif\" font-size=\"12\">\n\
         <rect width=\"720\" height=\"{height}\" fill=\"white\"/>\n"
    );
    let rates = subjects.iter().map(|&subject| results.of(flood(subject, 1)).millions_per_second()).collect();
    let calls = subjects.iter().map(|&subject| results.of(Case::new(subject, Load::Bursts)).p50).collect();
    let panels: [(f64, &str, usize, Vec<f64>); 2] = [
        (150.0, "Million records a second (more is better)", 1, rates),
        (445.0, "Median call in ns (less is better)", 0, calls),
    ];
    for (row, subject) in subjects.iter().enumerate() {
        svg += &text(140.0, 54 + ROW * row, "text-anchor=\"end\"", subject.label());
    }
    for (x, title, decimals, values) in panels {
        svg += &text(x, 24, "font-weight=\"bold\"", title);
        let largest = values.iter().copied().fold(0.0, f64::max);
        for (row, value) in values.into_iter().enumerate() {
            let (y, width, fill) =
                (40 + ROW * row, value / largest * LONGEST_BAR, if row == 0 { "#d7875f" } else { "#a8b2bd" });
            svg +=
                &format!("<rect x=\"{x}\" y=\"{y}\" width=\"{width:.1}\" height=\"18\" fill=\"{fill}\"/>\n");
            svg += &text(x + width + 6.0, y + 14, "", &format!("{value:.decimals$}"));
        }
    }
    svg + "</svg>\n"
}
