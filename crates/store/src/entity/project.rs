use hookwright_domain::{access::Project, name::ProjectKey, time::Timestamp};

super::entity!("projects" (key: i64) {
    id: String,
    description: String,
    settings: Option<String>,
    deleted: bool,
    created_at: i64,
    revision: i64,
});

impl Model {
    pub(crate) fn new(project: &Project, revision: i64) -> crate::Result<Self> {
        Ok(Self {
            key: project.key.0,
            id: project.id.to_string(),
            description: project.description.clone(),
            deleted: project.deleted,
            created_at: project.created_at.millis(),
            settings: Some(serde_json::to_string(&project.settings)?),
            revision,
        })
    }

    pub(crate) fn read(self) -> crate::Result<Project> {
        Ok(Project {
            key: ProjectKey(self.key),
            id: self.id.parse()?,
            description: self.description,
            created_at: Timestamp::from_millis(self.created_at),
            settings: serde_json::from_str(self.settings.as_deref().unwrap_or("{}"))?,
            deleted: self.deleted,
        })
    }
}
