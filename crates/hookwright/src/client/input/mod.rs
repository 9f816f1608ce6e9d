//! Reads what people type and save: flag values, text in any Unicode encoding, JSON and address lists.

pub mod address_list;
pub mod json;
mod lines;
pub mod message;
pub mod values;

use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::path::Path;

pub use self::lines::{Line, Lines};
use crate::exit::bad_input;
use crate::terminal;

/// For what is read whole: a payload, a definition or an ABI.
const MAX_DOCUMENT_BYTES: usize = 16 << 20;

/// What is wrong with an input, and where.
#[derive(Debug, PartialEq, Eq)]
pub struct Problem {
    pub line: usize,
    pub cause: String,
}

impl Problem {
    pub fn new(line: usize, cause: impl Into<String>) -> Self {
        Self { line, cause: cause.into() }
    }

    pub fn not_json(error: &serde_json::Error) -> Self {
        Self::new(
            error.line(),
            format!("not JSON at column {}: {}", error.column(), json_cause(error)),
        )
    }

    /// For a problem in a part of the input that begins on the line `first`.
    pub fn counted_from(self, first: usize) -> Self {
        Self { line: first + self.line.saturating_sub(1), ..self }
    }

    pub fn in_file(self, name: &str) -> anyhow::Error {
        bad_input(format!("{name}, line {}: {}", self.line, self.cause))
    }
}

/// serde_json's message without its position.
fn json_cause(error: &serde_json::Error) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause).to_owned()
}

/// A file or standard input.
pub struct Source {
    name: String,
    file: File,
    /// Where reading began, if it can begin there again. A pipe's cannot.
    start: Option<u64>,
}

impl Source {
    /// `-` is standard input.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let (name, file) = if path == Path::new("-") {
            if io::stdin().is_terminal() {
                terminal::note("Reading from the keyboard; Ctrl-D ends the input.");
            }
            ("standard input".to_owned(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
        } else {
            (path.display().to_string(), File::open(path))
        };
        let mut file = file.map_err(|error| bad_input(format!("cannot read {name}: {error}")))?;
        let start = if file.metadata()?.is_file() { file.stream_position().ok() } else { None };
        Ok(Self { name, file, start })
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn can_repeat(&self) -> bool {
        self.start.is_some()
    }

    /// The lines, from the first one if the source can repeat.
    pub fn lines(&self) -> anyhow::Result<Lines<BufReader<File>>> {
        let mut file = self.file.try_clone()?;
        if let Some(start) = self.start {
            file.seek(SeekFrom::Start(start))?;
        }
        Ok(Lines::new(BufReader::new(file)))
    }

    /// All of it, decoded, with line feeds for line ends.
    pub fn text(self) -> anyhow::Result<String> {
        let name = self.name.clone();
        let bytes = self.bytes()?;
        let lines: Result<Vec<_>, _> =
            Lines::new(bytes.as_slice()).map(|line| line?.exact()).collect();
        Ok(lines.map_err(|problem| problem.in_file(&name))?.join("\n"))
    }

    /// As [`Self::text`], checked to be one JSON value.
    pub fn json(self) -> anyhow::Result<String> {
        let name = self.name.clone();
        let text = self.text()?;
        let value = message::raw(&text).map_err(|problem| problem.in_file(&name))?;
        Ok(value.get().to_owned())
    }

    pub fn bytes(self) -> anyhow::Result<Vec<u8>> {
        let (name, mut bytes) = (self.name, Vec::new());
        match self.file.take(MAX_DOCUMENT_BYTES as u64 + 1).read_to_end(&mut bytes) {
            Ok(length) if length <= MAX_DOCUMENT_BYTES => Ok(bytes),
            Ok(_) => Err(bad_input(format!("{name}: is over 16 MiB, more than the server takes"))),
            Err(error) => Err(bad_input(format!("cannot read {name}: {error}"))),
        }
    }
}
