use hookwright_domain::{
    expression::{Filter, Transform},
    name::{DestinationKey, ProjectKey, RouteKey, StreamKey},
    stream::{Connection, Route},
};
use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "routes")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub key: i64,
    pub project: i64,
    pub stream: i64,
    pub destination: i64,
    pub filter: Option<String>,
    pub transform: Option<String>,
    pub position: Option<i32>,
    pub revision: i64,
}

super::no_relations!();

impl Model {
    pub(crate) fn new(route: &Route, revision: i64) -> Self {
        let Connection { destination, filter, transform } = &route.connection;
        Self {
            key: route.key.0,
            project: route.project.0,
            stream: route.stream.0,
            destination: destination.0,
            filter: filter.as_ref().map(|filter| filter.source().to_owned()),
            transform: transform.as_ref().map(|transform| transform.source().to_owned()),
            position: route.position,
            revision,
        }
    }

    pub(crate) fn read(self) -> crate::Result<Route> {
        Ok(Route {
            key: RouteKey(self.key),
            project: ProjectKey(self.project),
            stream: StreamKey(self.stream),
            connection: Connection {
                destination: DestinationKey(self.destination),
                filter: self.filter.as_deref().map(Filter::compile).transpose()?,
                transform: self.transform.as_deref().map(Transform::compile).transpose()?,
            },
            position: self.position,
        })
    }
}
