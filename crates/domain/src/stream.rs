//! A stream and its routes to destinations.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    At, Invalid, check,
    expression::{Filter, Transform},
    health::{Health, HealthPolicy, StreamState},
    name::{DestinationKey, ProjectKey, RouteKey, StreamId, StreamKey},
    share::Tenant,
    time::Timestamp,
};

pub const MAX_CONNECTIONS: usize = 10_000;

#[derive(Clone, Debug)]
pub struct Stream {
    pub key: StreamKey,
    pub project: ProjectKey,
    pub id: StreamId,
    pub settings: Settings,
    pub health: Health,
    /// The routes that take new events, in the caller's order.
    pub connections: Vec<Arc<Route>>,
    pub deleted: bool,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

impl Stream {
    pub fn is_evm(&self) -> bool {
        self.settings.evm.is_some()
    }

    /// Whether it is deleted or terminated, and so will never send again.
    pub fn has_ended(&self) -> bool {
        self.deleted || self.health.state == StreamState::Terminated
    }

    pub fn tenant(&self) -> Tenant {
        Tenant::stream(self.project, self.key)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub tag: String,
    pub description: String,
    pub health_policy: HealthPolicy,
    /// The chain source, as JSON that only the EVM crate reads.
    pub evm: Option<String>,
}

impl Settings {
    pub fn checked(mut self) -> Result<Self, Invalid> {
        check::line(&self.tag, 256).at("tag")?;
        self.description = check::description(self.description)?;
        self.health_policy.checked().at("health_policy")?;
        Ok(self)
    }
}

/// What a caller asks for when it joins a stream to a destination.
#[derive(Clone, Debug, PartialEq)]
pub struct Connection {
    pub destination: DestinationKey,
    pub filter: Option<Filter>,
    pub transform: Option<Transform>,
}

/// A connection, present or past.
#[derive(Clone, Debug)]
pub struct Route {
    pub key: RouteKey,
    pub project: ProjectKey,
    pub stream: StreamKey,
    pub connection: Connection,
    /// Its place among the stream's connections; `None` once removed.
    pub position: Option<i32>,
}

impl Route {
    /// Work for a route counts as its stream's.
    pub fn tenant(&self) -> Tenant {
        Tenant::stream(self.project, self.stream)
    }
}
