//! Collects the figures of all runs and writes them as Markdown.

use std::fmt;

use anyhow::Result;

use crate::{
    options::{Database, Options},
    system,
};

#[derive(Clone, Copy)]
pub enum Unit {
    PerSecond,
    Percent,
    Millis,
    Micros,
    Seconds,
    Times,
    Megabytes,
}

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
}

struct Figure {
    database: Database,
    measure: String,
    unit: Unit,
    target: Option<Target>,
    runs: Vec<f64>,
}

pub struct Report {
    setting: Vec<String>,
    /// Whether the counts are the ones that the targets speak of.
    full_size: bool,
    figures: Vec<Figure>,
}

impl Report {
    pub fn new(options: &Options) -> Result<Self> {
        let mut setting = vec![system::describe(&options.directory)?];
        let full_size = options.scale == 1.0;
        if !full_size {
            setting.push(format!("all counts multiplied by {}", options.scale));
        }
        if !options.serve_flags.is_empty() {
            setting.push(format!("server flags `{}`", options.serve_flags.join(" ")));
        }
        Ok(Self { setting, full_size, figures: Vec::new() })
    }

    pub fn mention(&mut self, fact: String) {
        self.setting.push(fact);
    }

    /// Adds one run's value of a measure.
    pub fn add(
        &mut self,
        database: Database,
        measure: &str,
        value: f64,
        unit: Unit,
        target: Option<Target>,
    ) {
        eprintln!("{database}: {measure}: {}", unit.show(value));
        match self.figures.iter_mut().find(|f| f.database == database && f.measure == measure) {
            Some(figure) => figure.runs.push(value),
            None => {
                let (measure, runs) = (measure.to_owned(), vec![value]);
                self.figures.push(Figure { database, measure, unit, target, runs });
            }
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "\n{}.\n", self.setting.join("; "))?;
        writeln!(f, "| Measure | Database | Median | Runs | Target | Result |")?;
        writeln!(f, "|---|---|--:|---|---|---|")?;
        for figure in &self.figures {
            let Some(target) = figure.target else { continue };
            let value = median(&figure.runs);
            let (words, bound, met) = match target {
                Target::AtLeast(bound) => ("at least", bound, value >= bound),
                Target::AtMost(bound) => ("at most", bound, value <= bound),
                Target::Under(bound) => ("under", bound, value < bound),
            };
            let result = match (self.full_size, met) {
                (false, _) => "not judged",
                (true, true) => "met",
                (true, false) => "**missed**",
            };
            writeln!(f, "{figure} {words} {bound}{} | {result} |", figure.unit.suffix())?;
        }
        writeln!(f, "\n| Detail | Database | Median | Runs |\n|---|---|--:|---|")?;
        let mut details = self.figures.iter().filter(|figure| figure.target.is_none());
        details.try_for_each(|figure| writeln!(f, "{figure}"))
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { database, measure, unit, runs, .. } = self;
        let each: Vec<_> = runs.iter().map(|&value| number(value)).collect();
        write!(f, "| {measure} | {database} | {} | {} |", unit.show(median(runs)), each.join("; "))
    }
}

impl Unit {
    fn suffix(self) -> &'static str {
        match self {
            Self::PerSecond => "/s",
            Self::Percent => "%",
            Self::Millis => " ms",
            Self::Micros => " µs",
            Self::Seconds => " s",
            Self::Times => "×",
            Self::Megabytes => " MB",
        }
    }

    fn show(self, value: f64) -> String {
        number(value) + self.suffix()
    }
}

fn number(value: f64) -> String {
    match value.round() as u64 {
        0..10 => format!("{value:.2}"),
        10..100 => format!("{value:.1}"),
        whole @ 100..1000 => whole.to_string(),
        whole => format!("{},{:03}", whole / 1000, whole % 1000),
    }
}

/// Of an even number of values, the mean of the middle two.
pub fn median(values: &[f64]) -> f64 {
    let negated: Vec<_> = values.iter().map(|value| -value).collect();
    (percentile(values, 50) - percentile(&negated, 50)) / 2.0
}

/// The least value that `percent` in a hundred of the values do not exceed.
pub fn percentile(values: &[f64], percent: usize) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = (sorted.len() * percent).div_ceil(100);
    sorted.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}
