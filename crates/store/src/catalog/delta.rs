//! Brings the catalog up to date with the rows that have changed.

use std::{pin::Pin, sync::Arc};

use hookwright_domain::{
    access::{ApiKey, Project},
    destination::Destination,
    health::StreamState,
    stream::{Route, Stream},
};
use sea_orm::{ColumnTrait, ConnectionTrait, EntityTrait, QueryFilter};

use super::Catalog;
use crate::{
    Purpose, Result, Signal, Store,
    db::{Session, Sql},
    entity::{api_key, destination, project, route, stream},
};

/// All that changed up to `revision`. A changed route always comes with its stream.
#[derive(Default)]
pub(crate) struct Delta {
    pub revision: i64,
    pub projects: Vec<Project>,
    pub api_keys: Vec<ApiKey>,
    pub destinations: Vec<Destination>,
    pub streams: Vec<Stream>,
    pub routes: Vec<Route>,
}

impl Store {
    /// Makes the catalog hold every change that was committed before this call.
    pub fn refresh(&self) -> Pin<Box<dyn Future<Output = Result<()>> + Send + '_>> {
        // In a box, because it is large, and most calls that could need it do not.
        Box::pin(self.reload())
    }

    async fn reload(&self) -> Result<()> {
        if revision(&self.reader).await? > self.catalog().revision {
            let snapshot = self.reader.snapshot().await?;
            self.catch_up(&snapshot, revision(&snapshot).await?).await?;
        }
        Ok(())
    }

    /// `session` must see the configuration stand still at `revision`.
    pub(crate) async fn catch_up(&self, session: &Session, revision: i64) -> Result<()> {
        let known = self.catalog().revision;
        if revision <= known {
            return Ok(());
        }
        macro_rules! changed {
            ($entity:ident $(, $argument:expr)?) => {{
                let rows = $entity::Entity::find().filter($entity::Column::Revision.gt(known)).all(session).await?;
                rows.into_iter().map(|row| row.read($($argument)?)).collect::<Result<_>>()?
            }};
        }
        let mut delta = Delta {
            revision,
            projects: changed!(project),
            api_keys: changed!(api_key),
            ..Delta::default()
        };
        if self.purpose == Purpose::Serve {
            delta.destinations = changed!(destination, &self.vault);
            delta.streams = changed!(stream);
            delta.routes = changed!(route);
        }
        self.apply(delta);
        Ok(())
    }

    pub(crate) fn apply(&self, delta: Delta) {
        let mut catalog = self.catalog.write();
        if delta.revision <= catalog.revision {
            return;
        }
        let destinations = delta.destinations.iter().map(|destination| destination.key).collect();
        let streams = delta.streams.iter().map(|stream| stream.key).collect();
        catalog.apply(delta);
        // Sent under the lock, so that the sender hears of a change before any work that follows it.
        self.signal(Signal::Changed { destinations, streams });
        self.revisions.send_replace(catalog.revision);
    }
}

async fn revision(db: &impl ConnectionTrait) -> Result<i64> {
    Ok(Sql::new("SELECT revision FROM counters WHERE id = 1").one(db).await?)
}

impl Catalog {
    fn apply(&mut self, mut delta: Delta) {
        self.revision = delta.revision;
        delta.projects.sort_by_key(|project| project.key);
        delta.destinations.sort_by_key(|destination| destination.key);
        delta.streams.sort_by_key(|stream| stream.key);
        for project in delta.projects {
            self.projects.put(project.key.0, (), project.id.clone(), project);
        }
        for key in delta.api_keys.into_iter().map(Arc::new) {
            self.api_keys_by_hash.insert(key.hash.clone(), key.clone());
            self.api_keys.insert(key.id.clone(), key);
        }
        for destination in delta.destinations {
            self.destinations.put(
                destination.key.0,
                destination.project,
                destination.id.clone(),
                destination,
            );
        }
        for route in delta.routes {
            self.last_route = self.last_route.max(route.key.0);
            self.routes_by_stream.insert((route.stream, route.connection.destination), route.key);
            self.routes_by_destination.insert((route.connection.destination, route.key));
            self.routes.insert(route.key, Arc::new(route));
        }
        for mut stream in delta.streams {
            stream.connections = self
                .routes_from(stream.key)
                .filter(|route| route.position.is_some())
                .cloned()
                .collect();
            stream.connections.sort_by_key(|route| route.position);
            stream.connections.shrink_to_fit();
            if stream.health.state == StreamState::Error && !stream.deleted {
                self.failing.insert(stream.key);
            } else {
                self.failing.remove(&stream.key);
            }
            self.streams.put(stream.key.0, stream.project, stream.id.clone(), stream);
        }
    }
}
