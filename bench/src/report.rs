//! Markdown tables, and their places in the manual.

use std::{fs, path::Path};

use crate::load::Rounds;

/// Prints itself as it grows, since a run takes minutes.
pub struct Table(String);

impl Table {
    pub fn new(columns: &[&str]) -> Self {
        let text = format!("| {} |\n|---|{}\n", columns.join(" | "), "--:|".repeat(columns.len() - 1));
        print!("{text}");
        Self(text)
    }

    /// With one more column, for a ratio.
    pub fn with_ratio(columns: &[&str]) -> Self {
        Self::new(&[columns, &["Ratio"]].concat())
    }

    pub fn row(&mut self, name: &str, cells: impl IntoIterator<Item = String>) {
        let line = cells.into_iter().fold(format!("| {name} |"), |line, cell| format!("{line} {cell} |"));
        println!("{line}");
        self.0 += &(line + "\n");
    }

    pub fn compare(&mut self, name: &str, cells: impl IntoIterator<Item = String>, ratio: f64) {
        self.row(name, cells.into_iter().chain([times(ratio)]));
    }

    /// The ratio is to the best of the other contenders, with the range of the middle half of the rounds.
    pub fn compare_rates<const N: usize>(&mut self, name: &str, rounds: &Rounds<N>) {
        let [low, median, high] = rounds.ratios();
        let ratio = format!("{} ({low:.2}–{high:.2})", times(median));
        self.row(name, rounds.rates().map(thousands).into_iter().chain([ratio]));
    }

    /// Replaces what stands between the markers of this name in a page.
    pub fn publish(&self, page: &Path, name: &str) {
        let text = fs::read_to_string(page).unwrap_or_else(|error| panic!("{}: {error}", page.display()));
        let text = splice(&text, name, &self.0).unwrap_or_else(|| panic!("{} has no place for {name}", page.display()));
        fs::write(page, text).unwrap_or_else(|error| panic!("{}: {error}", page.display()));
    }
}

fn splice(page: &str, name: &str, table: &str) -> Option<String> {
    let (begin, end) = (format!("<!-- begin {name} -->\n"), format!("<!-- end {name} -->"));
    let (before, rest) = page.split_once(&begin)?;
    let (_, after) = rest.split_once(&end)?;
    Some(format!("{before}{begin}\n{table}\n{end}{after}"))
}

fn times(ratio: f64) -> String {
    format!("{ratio:.2}×")
}

pub fn thousands(rate: f64) -> String {
    if rate < 1000.0 { format!("{rate:.0}") } else { format!("{:.*}k", usize::from(rate < 10_000.0), rate / 1000.0) }
}

pub fn mebibytes(bytes: u64) -> String {
    format!("{:.0} MiB", bytes as f64 / f64::from(1 << 20))
}

pub fn fine_millis(seconds: f64) -> String {
    format!("{:.*} ms", if seconds < 0.1 { 2 } else { 0 }, seconds * 1000.0)
}

/// As in `1,000,000`.
pub fn grouped(number: u64) -> String {
    if number < 1000 { number.to_string() } else { format!("{},{:03}", grouped(number / 1000), number % 1000) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_place_is_replaced() {
        let page = "a\n<!-- begin x -->\nold\n<!-- end x -->\nb\n<!-- begin y -->\nkept\n<!-- end y -->\n";
        let new = splice(page, "x", "new\n").unwrap();
        assert_eq!(new, page.replace("old\n", "\nnew\n\n"));
        assert_eq!(splice(&new, "x", "new\n").unwrap(), new);
        assert_eq!(splice(page, "z", "new\n"), None);
    }
}
