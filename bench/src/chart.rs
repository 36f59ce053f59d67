//! A bar chart in SVG.

use crate::report::thousands;

const WIDTH: usize = 760;
const LEFT: usize = 220;
const LONGEST_BAR: f64 = 470.0;
const BAR: usize = 15;
const COLOURS: [&str; 3] = ["#0b6bcb", "#8a94a0", "#c9ced6"];

/// A group of bars for each row. Rows differ tenfold, so each is scaled to its own longest bar.
pub fn bars(title: &str, series: [&str; 3], rows: &[(String, [f64; 3])]) -> String {
    let group = series.len() * BAR + 14;
    let height = 68 + rows.len() * group;
    let text = |x: usize, y: usize, style: &str, words: &str| format!("<text x='{x}' y='{y}'{style}>{words}</text>");
    let bar = |x: usize, y: usize, width: usize, colour: &str| {
        format!("<rect x='{x}' y='{y}' width='{width}' height='{}' fill='{colour}'/>", BAR - 2)
    };
    let mut lines = vec![
        format!(
            "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' viewBox='0 0 {WIDTH} {height}' \
             font-family='sans-serif' font-size='12' fill='#1c2430' role='img'>"
        ),
        format!("<title>{title}</title><rect width='100%' height='100%' fill='white'/>"),
        text(12, 24, " font-size='15' font-weight='bold'", title),
    ];
    for (index, (name, colour)) in series.iter().zip(COLOURS).enumerate() {
        let x = LEFT + index * 140;
        lines.extend([bar(x, 38, BAR - 2, colour), text(x + BAR + 4, 49, "", name)]);
    }
    for (row, (name, rates)) in rows.iter().enumerate() {
        let (top, highest) = (66 + row * group, rates.iter().copied().fold(1.0, f64::max));
        lines.push(text(LEFT - 10, top + BAR + 11, " text-anchor='end'", name));
        for (index, (rate, colour)) in rates.iter().zip(COLOURS).enumerate() {
            let (y, width) = (top + index * BAR, (rate / highest * LONGEST_BAR) as usize);
            lines.extend([bar(LEFT, y, width, colour), text(LEFT + width + 6, y + 11, "", &thousands(*rate))]);
        }
    }
    lines.join("\n") + "\n</svg>\n"
}
