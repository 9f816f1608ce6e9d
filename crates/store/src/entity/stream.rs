use hookwright_domain::{
    name::{ProjectKey, StreamKey},
    stream::Stream,
    time::Timestamp,
};

super::entity!("streams" (key: i64) {
    project: i64,
    id: String,
    settings: String,
    health: String,
    deleted: bool,
    created_at: i64,
    updated_at: i64,
    revision: i64,
});

impl Model {
    pub(crate) fn new(stream: &Stream, revision: i64) -> crate::Result<Self> {
        Ok(Self {
            key: stream.key.0,
            project: stream.project.0,
            id: stream.id.to_string(),
            settings: serde_json::to_string(&stream.settings)?,
            health: serde_json::to_string(&stream.health)?,
            deleted: stream.deleted,
            created_at: stream.created_at.millis(),
            updated_at: stream.updated_at.millis(),
            revision,
        })
    }

    /// The catalog fills in the connections.
    pub(crate) fn read(self) -> crate::Result<Stream> {
        Ok(Stream {
            key: StreamKey(self.key),
            project: ProjectKey(self.project),
            id: self.id.parse()?,
            settings: serde_json::from_str(&self.settings)?,
            health: serde_json::from_str(&self.health)?,
            connections: Vec::new(),
            has_endpoints: false,
            deleted: self.deleted,
            created_at: Timestamp::from_millis(self.created_at),
            updated_at: Timestamp::from_millis(self.updated_at),
        })
    }
}
