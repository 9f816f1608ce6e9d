//! Finds the addresses in a plain list, a JSON array or a spreadsheet's export.

use std::collections::BTreeSet;

use super::{Line, Problem};

const DIGITS: usize = 40;
const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
/// Words by which a heading claims the column of addresses.
const HEADINGS: [&str; 4] = ["addr", "wallet", "account", "contract"];

#[derive(Debug, PartialEq, Eq)]
pub struct AddressList {
    /// In lowercase.
    pub addresses: BTreeSet<String>,
    /// The lines above the first address that were taken for a title or a header.
    pub skipped: Vec<usize>,
}

struct Row {
    line: usize,
    cells: Vec<String>,
}

impl Row {
    fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(String::as_str).filter(|cell| !cell.is_empty())
    }
}

fn digits(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))
}

fn is_address(text: &str) -> bool {
    digits(text)
        .is_some_and(|hex| hex.len() == DIGITS && hex.bytes().all(|b| b.is_ascii_hexdigit()))
}

/// Whether someone meant an address, so that it must not pass for a heading.
fn resembles_address(text: &str) -> bool {
    let spoilt_by_spreadsheet =
        text.contains("E+") && text.starts_with(|c: char| c.is_ascii_digit());
    digits(text).is_some()
        || text.ends_with(".eth")
        || spoilt_by_spreadsheet
        || text.split(|c: char| !c.is_ascii_alphanumeric()).any(|word| word.len() >= DIGITS / 2)
}

/// One address, in lowercase.
pub fn address(text: &str) -> Result<String, String> {
    if is_address(text) {
        return Ok(text.to_ascii_lowercase());
    }
    let cause =
        match digits(text).map(|hex| (hex.len(), hex.chars().find(|c| !c.is_ascii_hexdigit()))) {
            Some((_, Some(other))) => format!("{other:?} is not a hex digit"),
            Some((length, None)) => format!("it has {length} hex digits, not {DIGITS}"),
            None => format!("an address is 0x and {DIGITS} hex digits"),
        };
    let shown: String = text.chars().take(70).collect();
    Err(format!("{shown:?} is not an address: {cause}"))
}

/// Spaces, seen and unseen, and what spreadsheets, editors and JSON put around a value.
fn is_wrapping(c: char) -> bool {
    c.is_whitespace() || "\"'=[]`“”‘’\u{200b}\u{200e}\u{200f}\u{2060}\u{feff}".contains(c)
}

/// The separator next to an address: other cells may hold any of them as text.
fn separator(lines: &[Line]) -> Option<char> {
    lines.iter().find_map(|Line { text, .. }| {
        let start = text
            .match_indices('0')
            .map(|(start, _)| start)
            .find(|&start| text.get(start..start + 2 + DIGITS).is_some_and(is_address))?;
        let counts = |c: &char| *c == '\t' || !is_wrapping(*c);
        let before = text[..start].chars().rev().find(counts);
        let after = text[start + 2 + DIGITS..].chars().find(counts);
        // Indents and trailing tabs look like separators, so a tab comes last.
        let mut beside = [after, before].into_iter().flatten().filter(|c| SEPARATORS.contains(c));
        beside.clone().find(|&c| c != '\t').or(beside.next())
    })
}

fn rows(lines: &[Line], by_column: bool) -> Result<Vec<Row>, Problem> {
    let clean = |cell: &str| {
        cell.split(" #").next().unwrap_or_default().trim_matches(is_wrapping).to_owned()
    };
    let mut rows = Vec::new();
    if let Some(separator) = separator(lines) {
        let text: String = lines.iter().flat_map(|line| [line.text.as_str(), "\n"]).collect();
        let mut reader = csv::ReaderBuilder::new()
            .delimiter(separator as u8)
            .has_headers(false)
            .flexible(true)
            .from_reader(text.as_bytes());
        let mut taken = 0;
        for record in reader.records() {
            let line = lines.get(taken).map_or(1, |line| line.number);
            let record = record.map_err(|error| Problem::new(line, error.to_string()))?;
            // A quote that is never closed swallows the rows after it.
            let mut continued = record.iter().flat_map(|cell| cell.split('\n').skip(1));
            if continued
                .any(|rest| rest.split(|c: char| !c.is_ascii_alphanumeric()).any(is_address))
            {
                return Err(Problem::new(
                    line,
                    "a quote opens here and runs over later addresses; close it",
                ));
            }
            taken += 1 + record.as_slice().matches('\n').count();
            rows.push(Row { line, cells: record.iter().map(clean).collect() });
        }
    } else {
        for line in lines {
            let words = line.text.split_whitespace().take_while(|word| !word.starts_with('#'));
            let mut cells: Vec<_> = words.map(clean).collect();
            // Labels have any number of words, so only what is left lines up.
            if !by_column && cells.iter().any(|cell| is_address(cell)) {
                cells.retain(|cell| resembles_address(cell));
            }
            rows.push(Row { line: line.number, cells });
        }
    }
    rows.retain(|row| row.filled().next().is_some());
    Ok(rows)
}

/// The column that `wanted` names by heading or by number.
fn named_column(wanted: &str, rows: &[Row]) -> Result<usize, Problem> {
    if let Ok(number @ 1..) = wanted.parse::<usize>() {
        return Ok(number - 1);
    }
    let position =
        |row: &Row| row.cells.iter().position(|cell| cell.to_lowercase() == wanted.to_lowercase());
    rows.iter().find_map(position).ok_or_else(|| {
        let line = rows.last().map_or(1, |row| row.line);
        Problem::new(
            line,
            format!("no column is headed {wanted:?}; give --column a heading, or a number from 1"),
        )
    })
}

/// The one column with addresses, or `None` for a list with several on a line.
fn only_column(above: &[Row], data: &[Row]) -> Result<Option<usize>, Problem> {
    let mut columns = BTreeSet::new();
    for row in data {
        columns.extend((0..row.cells.len()).filter(|&column| is_address(row.cell(column))));
        if columns.len() > 1 {
            if above.is_empty() && data.iter().flat_map(Row::filled).all(resembles_address) {
                return Ok(None);
            }
            let name = |&column: &usize| match above.last().map_or("", |header| header.cell(column))
            {
                "" => (column + 1).to_string(),
                heading => format!("{} ({heading})", column + 1),
            };
            let names = columns.iter().map(name).collect::<Vec<_>>().join(" and ");
            return Err(Problem::new(
                row.line,
                format!("columns {names} hold addresses; pick one with --column"),
            ));
        }
    }
    Ok(columns.pop_first())
}

/// Every row below the header must give an address: none is dropped in silence.
pub fn parse(mut lines: Vec<Line>, column: Option<&str>) -> Result<AddressList, Problem> {
    lines.retain(|line| {
        let text = line.text.trim();
        // `#,address` is a header, not a comment.
        let comment = text.strip_prefix('#').is_some_and(|rest| !rest.starts_with(SEPARATORS));
        !(text.is_empty() || comment || text.starts_with("//"))
    });
    let rows = rows(&lines, column.is_some())?;
    let Some(first) = rows.iter().position(|row| row.filled().any(is_address)) else {
        let mut cells = rows.iter().flat_map(|row| row.filled().map(|cell| (row.line, cell)));
        let attempt = cells.find(|(_, cell)| resembles_address(cell));
        return Err(match attempt.and_then(|(line, cell)| Some((line, address(cell).err()?))) {
            Some((line, cause)) => Problem::new(line, cause),
            None => Problem::new(
                1,
                format!("no address here or below; one is 0x and {DIGITS} hex digits"),
            ),
        });
    };
    let (above, data) = rows.split_at(first);
    let column = match column {
        Some(wanted) => Some(named_column(wanted, above)?),
        None => only_column(above, data)?,
    };

    let heading = |row: &Row| row.cell(column.unwrap_or(0)).to_lowercase();
    let header = above.iter().rposition(|row| {
        HEADINGS.iter().any(|word| heading(row).contains(word)) && !resembles_address(&heading(row))
    });
    let attempt = above.iter().position(|row| resembles_address(row.cell(column.unwrap_or(0))));
    let start = header.map_or(first, |header| header + 1).min(attempt.unwrap_or(first));
    let (above, data) = rows.split_at(start);

    let mut addresses = BTreeSet::new();
    // Exports that were joined repeat their header.
    for row in data.iter().filter(|row| above.iter().all(|header| header.cells != row.cells)) {
        let cells = match column {
            Some(column) if row.cell(column).is_empty() => {
                return Err(Problem::new(
                    row.line,
                    format!("column {} has no address; fill it or remove the row", column + 1),
                ));
            }
            Some(column) => vec![row.cell(column)],
            None => row.filled().collect(),
        };
        for cell in cells {
            addresses.insert(address(cell).map_err(|cause| Problem::new(row.line, cause))?);
        }
    }
    Ok(AddressList { addresses, skipped: above.iter().map(|row| row.line).collect() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::input::Lines;

    const A: &str = "0x00000000000000000000000000000000000000aa";
    const B: &str = "0xabcdefabcdefabcdefabcdefabcdefabcdefabcd";

    /// `@A` and `@B` stand for the two addresses.
    fn read(template: &str, column: Option<&str>) -> Result<Vec<String>, Problem> {
        let text = template.replace("@A", A).replace("@B", &B.to_uppercase());
        let lines = Lines::new(text.as_bytes()).collect::<Result<_, _>>()?;
        Ok(parse(lines, column)?.addresses.into_iter().collect())
    }

    #[test]
    fn lists_as_people_save_them_give_the_same_addresses() {
        for template in [
            "@A\n@B",
            "\n  @A \n\n\t@B\u{a0}\n@A\n",
            "# mine\n@A # hot\n@B\n#0x0000000000000000000000000000000000000001",
            "@A, @B",
            "@A @B",
            "@A,\n@B",
            "[\"@A\",\"@B\"]",
            "[\n  \"@A\",\n  \"@B\"\n]",
            "Address\n@A\nAddress\n@B",
            "Hot wallet one @A\nCold @B",
            "label,address\n\"Doe; \"\"J\"\",\nsecond line\",@A\nx,@B\n,,\n",
            "sep=;\nOur wallets;;\n\nlabel;address;balance\na,b;@A;1,5\nc;\"@B\";2",
            "address\tlabel\n@A\ta, b\n@B",
            "#,tx,address\n1,@A00,=\"@A\"\n2,@B00,'@B",
        ] {
            assert_eq!(read(template, None).unwrap(), [A, B], "{template}");
        }
    }

    #[test]
    fn a_column_is_picked_by_heading_or_number() {
        assert_eq!(read("from,to\n@A,@B", Some("To")).unwrap(), [B]);
        assert_eq!(read("@A @B", Some("1")).unwrap(), [A]);
    }

    #[test]
    fn nothing_doubtful_is_dropped_or_guessed() {
        for (template, line, cause) in [
            ("@A\n\n@B0", 3, "41 hex digits"),
            ("0x12\n@A", 1, "2 hex digits"),
            ("name.eth\n@A", 1, "not an address"),
            ("abcdefabcdefabcdefabcdefabcdefabcdefabcd\n@A", 1, "is 0x and"),
            ("1.46E+48\n@A", 1, "not an address"),
            ("address,label\nn/a,x\n@A,y", 2, "\"n/a\""),
            ("label,address\n\"a\nb\",@A\n\nc,", 5, "column 2 has no address"),
            ("from,to\n@A,@B", 2, "1 (from) and 2 (to)"),
            ("@A,\"open\n@B,x", 1, "quote"),
            ("@A,@B,0xg", 1, "'g' is not a hex digit"),
            ("address\n", 1, "no address"),
        ] {
            let problem = read(template, None).unwrap_err();
            assert!(
                problem.line == line && problem.cause.contains(cause),
                "{template}: {problem:?}"
            );
        }
    }
}
