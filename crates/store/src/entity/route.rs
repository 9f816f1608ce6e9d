use hookwright_domain::{
    expression::{Filter, Transform},
    name::{DestinationKey, ProjectKey, RouteKey, StreamKey},
    stream::{Connection, Route},
};

super::entity!("routes" (key: i64) {
    project: i64,
    stream: i64,
    destination: i64,
    filter: Option<String>,
    transform: Option<String>,
    position: Option<i32>,
    revision: i64,
});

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
