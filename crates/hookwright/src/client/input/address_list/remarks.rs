//! Tells comments and totals from the rows of a list.

use super::{Line, Problem, Row, SEPARATORS, digits, holds_address, resembles_address};

/// What a spreadsheet shows for a formula that failed.
const ERRORS: [&str; 7] = ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#ERROR!"];
const TOTALS: [&str; 13] = [
    "total",
    "totals",
    "subtotal",
    "sum",
    "count",
    "summe",
    "gesamt",
    "totaal",
    "totale",
    "итого",
    "合计",
    "总计",
    "合計",
];

/// Whether the first word is a number, as in `12,…`.
fn starts_with_number(text: &str) -> bool {
    let rest = text.trim_start_matches(|c: char| c.is_ascii_digit());
    rest.len() < text.len() && !rest.starts_with(char::is_alphanumeric)
}

/// Whether the text starts as `#12` or `#N/A` does, which are cells.
fn is_cell(text: &str) -> bool {
    text.strip_prefix('#').is_some_and(starts_with_number)
        || ERRORS.iter().any(|error| text.starts_with(error))
}

/// Removes blank lines, Markdown's fences and comments, and names the comments that hold an address.
pub fn drop_comments(lines: &mut Vec<Line>) -> Vec<Problem> {
    // Among rows such as `2,0x…`, the row `#1,0x…` has been commented out.
    let has_bare_numbers =
        lines.iter().any(|line| starts_with_number(line.text.trim()) && holds_address(&line.text));
    let mut doubts = Vec::new();
    lines.retain(|Line { number, text, .. }| {
        let text = text.trim();
        let is_comment = match text.strip_prefix('#') {
            Some(rest) if starts_with_number(rest) => has_bare_numbers || !holds_address(rest),
            // `#,address` is a header.
            Some(rest) => !(rest.starts_with(SEPARATORS) || is_cell(text)),
            None => text.starts_with("//") || text.starts_with("```") && !holds_address(text),
        };
        if is_comment && holds_address(text) {
            doubts.push(Problem::new(*number, "is a comment, so its address was left out"));
        }
        !(is_comment || text.is_empty())
    });
    doubts
}

/// The words of a line without a comment at its end. Before an address, `#` is part of a label.
pub fn words(line: &str) -> impl Iterator<Item = &str> {
    let mut is_label = holds_address(line);
    line.split_whitespace().take_while(move |word| {
        is_label &= !holds_address(word) || word.starts_with('#');
        is_label || !word.starts_with('#') || ERRORS.contains(word)
    })
}

/// Whether a row sums up others: it says so, or it is the last and has only figures.
pub fn is_total(row: &Row, column: Option<usize>, is_last: bool) -> bool {
    let address = row.cell(column.unwrap_or(0));
    if resembles_address(address) || row.filled().any(|cell| digits(cell).is_some()) {
        return false;
    }
    let label = row.filled().next().unwrap_or_default().to_lowercase();
    let mut words = label.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
    let is_figure = |cell: &str| {
        cell.contains(|c: char| c.is_ascii_digit()) && !cell.contains(char::is_alphabetic)
    };
    words.find(|word| *word != "grand").is_some_and(|word| TOTALS.contains(&word))
        || is_last && address.is_empty() && row.cell(0).is_empty() && row.filled().all(is_figure)
}
