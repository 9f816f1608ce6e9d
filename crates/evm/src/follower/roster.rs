//! The streams of one chain, compiled once for each change to them.

use std::{collections::HashMap, sync::Arc};

use hookwright_domain::{chain::Chain, health::StreamState, name::StreamKey, stream::Stream};
use hookwright_store::{Store, Version};

use crate::{
    matcher::{Matcher, Watcher},
    source::{Settings, Source},
};

#[derive(Default)]
pub struct Roster {
    version: Option<Version>,
    /// The project's EVM streams. Those of other chains have no source.
    streams: HashMap<StreamKey, (Arc<Stream>, Option<Arc<Source>>)>,
    /// Of the streams that are neither paused nor terminated.
    pub matcher: Matcher,
}

impl Roster {
    /// Follows the catalog.
    pub fn update(&mut self, store: &Store, chain: &Chain) {
        let streams: Vec<_> = {
            let catalog = store.catalog();
            if self.version.replace(catalog.version()) == Some(catalog.version()) {
                return;
            }
            catalog.streams(chain.project, None).filter(|stream| stream.is_evm()).cloned().collect()
        };
        let mut old = std::mem::take(&mut self.streams);
        let mut watchers = Vec::new();
        for stream in streams {
            let source = match old.remove(&stream.key) {
                Some((old, source)) if old.settings.evm == stream.settings.evm => source,
                _ => compile(&stream, chain.id),
            };
            if matches!(stream.health.state, StreamState::Active | StreamState::Error) {
                watchers.extend(source.clone().map(|source| Watcher::new(&stream, source)));
            }
            self.streams.insert(stream.key, (stream, source));
        }
        self.matcher = Matcher::new(chain.id, watchers);
    }

    /// A stream of this chain, in any state.
    pub fn get(&self, key: StreamKey) -> Option<(&Arc<Stream>, &Arc<Source>)> {
        let (stream, source) = self.streams.get(&key)?;
        Some((stream, source.as_ref()?))
    }

    /// Whether a stream of this chain has an option on.
    pub fn has(&self, key: StreamKey, option: fn(&Settings) -> bool) -> bool {
        self.get(key).is_some_and(|(_, source)| option(source.settings()))
    }
}

fn compile(stream: &Stream, chain_id: u64) -> Option<Arc<Source>> {
    let settings =
        Settings::of(stream).filter(|settings| settings.chain_ids.contains(&chain_id))?;
    let log =
        |problem: &_| tracing::error!(stream = %stream.id, %problem, "cannot use a chain source");
    Source::new(settings).inspect_err(log).ok().map(Arc::new)
}
