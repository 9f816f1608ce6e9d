use hookwright_domain::{
    event_type::TypePatterns,
    expression::{Filter, Transform},
    name::{DestinationKey, ProjectKey, RouteKey, StreamKey},
    stream::{Connection, Route},
};

super::entity!("routes" (key: i64) {
    project: i64,
    stream: i64,
    destination: i64,
    event_types: Option<String>,
    filter: Option<String>,
    transform: Option<String>,
    request_transform: Option<String>,
    position: Option<i32>,
    revision: i64,
});

impl Model {
    pub(crate) fn new(route: &Route, revision: i64) -> Self {
        let Connection { destination, event_types, filter, transform, request_transform } =
            &route.connection;
        let event_types = Some(event_types.as_slice()).filter(|list| !list.is_empty());
        Self {
            key: route.key.0,
            project: route.project.0,
            stream: route.stream.0,
            destination: destination.0,
            event_types: event_types.map(|list| serde_json::json!(list).to_string()),
            filter: filter.as_ref().map(|filter| filter.source().to_owned()),
            transform: transform.as_ref().map(|transform| transform.source().to_owned()),
            request_transform: request_transform.as_ref().map(|it| it.source().to_owned()),
            position: route.position,
            revision,
        }
    }

    pub(crate) fn read(self) -> crate::Result<Route> {
        let event_types = self.event_types.as_deref().map(serde_json::from_str).transpose()?;
        Ok(Route {
            key: RouteKey(self.key),
            project: ProjectKey(self.project),
            stream: StreamKey(self.stream),
            connection: Connection {
                destination: DestinationKey(self.destination),
                event_types: TypePatterns::parse(event_types.unwrap_or_default())?,
                filter: self.filter.as_deref().map(Filter::compile).transpose()?,
                transform: self.transform.as_deref().map(Transform::compile).transpose()?,
                request_transform: self
                    .request_transform
                    .as_deref()
                    .map(Transform::compile)
                    .transpose()?,
            },
            position: self.position,
        })
    }
}
