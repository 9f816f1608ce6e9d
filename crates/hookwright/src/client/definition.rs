//! What `create` and `edit` share: a JSON file under the flags, and the mask of what changed.

use std::path::{Path, PathBuf};

use prost_reflect::{DynamicMessage, ReflectMessage};
use prost_types::FieldMask;
use tonic::{Response, Status};

use super::input::{Source, message};
use super::output::Output;
use super::schema::{Described, is_output_only};
use crate::exit::bad_input;
use crate::terminal;

/// Flags that set fields of a `T`. A flag that is not given leaves its field alone.
pub trait Settings<T> {
    fn apply(self, to: &mut T) -> anyhow::Result<()>;
}

pub fn set<T>(field: &mut T, flag: Option<impl Into<T>>) {
    if let Some(value) = flag {
        *field = value.into();
    }
}

/// Changes a nested message, but leaves it unset if it was and nothing changes.
pub fn set_within<T: Default + PartialEq + Clone>(
    field: &mut Option<T>,
    change: impl FnOnce(&mut T),
) {
    let mut value = field.clone().unwrap_or_default();
    change(&mut value);
    if field.is_some() || value != T::default() {
        *field = Some(value);
    }
}

#[derive(clap::Args)]
#[group(skip)]
pub struct Create<S: clap::Args> {
    /// Start from this JSON file, as `show --json` prints it; - is standard input
    #[arg(long, short)]
    file: Option<PathBuf>,
    #[command(flatten)]
    settings: S,
}

impl<S: clap::Args> Create<S> {
    pub fn build<T: Described>(self) -> anyhow::Result<T>
    where
        S: Settings<T>,
    {
        let mut resource = DynamicMessage::new(T::descriptor());
        if let Some(path) = &self.file {
            overlay(&mut resource, path)?;
        }
        let mut resource = resource.transcode_to()?;
        self.settings.apply(&mut resource)?;
        Ok(resource)
    }
}

#[derive(clap::Args)]
#[group(skip)]
pub struct Edit<S: clap::Args> {
    /// Replace the fields that this JSON file names; - is standard input
    #[arg(long, short)]
    file: Option<PathBuf>,
    /// Return a field to its default, by the name that `show` gives it; repeatable
    #[arg(long, value_name = "FIELD")]
    reset: Vec<String>,
    #[command(flatten)]
    settings: S,
}

impl<S: clap::Args> Edit<S> {
    /// Makes the changes to `current`, saves them with `update` and shows the result.
    pub async fn save<T: Described>(
        self,
        out: Output,
        current: Response<T>,
        update: impl AsyncFnOnce(Option<T>, Option<FieldMask>) -> Result<Response<T>, Status>,
    ) -> anyhow::Result<()>
    where
        S: Settings<T>,
    {
        let current = current.into_inner();
        let mut changed = current.to_dynamic()?;
        for path in &self.reset {
            reset(&mut changed, &path.replace('-', "_"))?;
        }
        if let Some(path) = &self.file {
            overlay(&mut changed, path)?;
        }
        let mut changed = changed.transcode_to()?;
        self.settings.apply(&mut changed)?;
        save(out, &current, changed, update).await
    }
}

/// Sends only the fields that differ, so that someone else's change to another field survives.
pub async fn save<T: Described>(
    out: Output,
    current: &T,
    changed: T,
    update: impl AsyncFnOnce(Option<T>, Option<FieldMask>) -> Result<Response<T>, Status>,
) -> anyhow::Result<()> {
    let paths = differences(&current.to_dynamic()?, &changed.to_dynamic()?);
    if paths.iter().any(|path| path == "id") {
        return Err(bad_input("id: cannot change; take it out of the file, or use `create`"));
    }
    if paths.is_empty() {
        terminal::note("Nothing to change.");
        return out.show(current);
    }
    out.answer(update(Some(changed), Some(FieldMask { paths })).await?)
}

fn differences(before: &DynamicMessage, after: &DynamicMessage) -> Vec<String> {
    let descriptor = before.descriptor();
    let differing = descriptor.fields().filter(|field| {
        before.has_field(field) != after.has_field(field)
            || before.get_field(field) != after.get_field(field)
    });
    differing.map(|field| field.name().to_owned()).collect()
}

fn overlay(resource: &mut DynamicMessage, path: &Path) -> anyhow::Result<()> {
    let source = Source::open(path)?;
    let name = source.name().to_owned();
    let (mut given, fields) = message::parse(resource.descriptor(), &source.text()?)
        .map_err(|problem| problem.in_file(&name))?;
    for field in fields {
        match given.take_field(&field) {
            Some(value) => resource.set_field(&field, value),
            None => resource.clear_field(&field),
        }
    }
    Ok(())
}

fn reset(message: &mut DynamicMessage, path: &str) -> anyhow::Result<()> {
    let (name, rest) = path.split_once('.').map_or((path, None), |(name, rest)| (name, Some(rest)));
    let descriptor = message.descriptor();
    let fields = || {
        descriptor
            .fields()
            .filter(|field| !is_output_only(field) && !matches!(field.name(), "id" | "secret"))
    };
    let Some(field) = fields().find(|field| field.name() == name || field.json_name() == name)
    else {
        let names: Vec<_> = fields().map(|field| field.name().to_owned()).collect();
        return Err(bad_input(format!(
            "--reset: cannot reset {name:?}; use one of {}",
            names.join(", ")
        )));
    };
    let Some(rest) = rest else {
        message.clear_field(&field);
        return Ok(());
    };
    let mut value = message.get_field(&field).into_owned();
    let Some(nested) = value.as_message_mut() else {
        return Err(bad_input(format!("--reset: {name} has no parts; reset all of it")));
    };
    reset(nested, rest)?;
    if message.has_field(&field) {
        message.set_field(&field, value);
    }
    Ok(())
}
