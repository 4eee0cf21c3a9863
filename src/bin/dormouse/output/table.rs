//! Aligned columns.

use unicode_width::UnicodeWidthStr;

use super::one_line;

/// A longer cell is printed whole, but the rest of its column is not padded to match.
const MAX_COLUMN_WIDTH: usize = 80;

/// The rows as lines, with two spaces between columns.
pub fn align(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<String>> =
        rows.into_iter().map(|row| row.iter().map(|cell| one_line(cell)).collect()).collect();
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.width().clamp(*width, MAX_COLUMN_WIDTH);
        }
    }
    let line = |row: &Vec<String>| {
        let mut line = String::new();
        let mut padding = 0;
        for (cell, width) in row.iter().zip(&widths) {
            if !cell.is_empty() {
                line.extend(std::iter::repeat_n(' ', std::mem::take(&mut padding)));
                line.push_str(cell);
            }
            padding += width.saturating_sub(cell.width()) + 2;
        }
        line
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// The same, under a line of headings.
pub fn with_headings(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    align([headings.iter().map(ToString::to_string).collect()].into_iter().chain(rows))
}
