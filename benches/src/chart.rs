//! The ratios as bars on a logarithmic scale, on which longer to the right is always faster.

use crate::report::Comparison;

const ROW: f64 = 26.0;
const TOP: f64 = 56.0;

fn x_of(speed_up: f64) -> f64 {
    560.0 + 62.0 * speed_up.log2().clamp(-2.2, 4.4)
}

pub fn draw(comparisons: &[Comparison]) -> String {
    let bottom = TOP + ROW * comparisons.len() as f64;
    let mut parts: Vec<String> = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="900" height="{}" font-family="sans-serif" font-size="13">"#,
            bottom + 12.0
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        r#"<text x="10" y="22" font-weight="bold">How many times as fast eventstore is</text>"#.to_owned(),
    ];
    for speed_up in [0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0] {
        let x = x_of(speed_up);
        parts.push(format!(
            r##"<path d="M{x} {TOP}V{bottom}" stroke="#ccc"/><text x="{x}" y="{}" text-anchor="middle">{speed_up}×</text>"##,
            TOP - 6.0
        ));
    }
    for (index, row) in comparisons.iter().enumerate() {
        let as_speed = |ratio: f64| if row.unit.ends_with("/s") { ratio } else { 1.0 / ratio };
        let (y, speed_up) = (TOP + ROW * (index as f64 + 0.5), as_speed(row.ratio.median));
        let colour = if speed_up < 1.0 { "#e08a1e" } else { "#2b7bba" };
        parts.push(format!(
            r#"<text x="10" y="{0}">{1}, against {2}</text><text x="890" y="{0}" text-anchor="end">{speed_up:.2}×</text><path d="M{3} {y}H{4:.1}" stroke="{colour}" stroke-width="14"/>"#,
            y + 4.0,
            row.measure,
            row.against,
            x_of(1.0),
            x_of(speed_up)
        ));
    }
    parts.join("\n") + "\n</svg>\n"
}
