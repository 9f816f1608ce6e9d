use std::sync::Arc;

use hookwright_domain::{
    name::{ProjectKey, SourceKey, StreamKey},
    source::{Kind, Source},
    time::Timestamp,
};

use crate::vault::Vault;

super::entity!("sources" (key: i64) {
    project: i64,
    id: String,
    stream: i64,
    kind: Option<Vec<u8>>,
    description: String,
    created_at: i64,
    updated_at: i64,
    revision: i64,
});

impl Model {
    pub(crate) fn new(source: &Source, revision: i64, vault: &Vault) -> crate::Result<Self> {
        let seal = |kind: &Kind| vault.seal(&serde_json::to_vec(kind)?);
        Ok(Self {
            key: source.key.0,
            project: source.project.0,
            id: source.id.to_string(),
            stream: source.stream.0,
            kind: source.kind.as_deref().map(seal).transpose()?,
            description: source.description.clone(),
            created_at: source.created_at.millis(),
            updated_at: source.updated_at.millis(),
            revision,
        })
    }

    pub(crate) fn read(self, vault: &Vault) -> crate::Result<Source> {
        let open = |stored: Vec<u8>| -> crate::Result<Arc<Kind>> {
            Ok(Arc::new(serde_json::from_slice(&vault.open(&stored)?)?))
        };
        Ok(Source {
            key: SourceKey(self.key),
            project: ProjectKey(self.project),
            id: self.id.parse()?,
            stream: StreamKey(self.stream),
            kind: self.kind.map(open).transpose()?,
            description: self.description,
            created_at: Timestamp::from_millis(self.created_at),
            updated_at: Timestamp::from_millis(self.updated_at),
        })
    }
}
