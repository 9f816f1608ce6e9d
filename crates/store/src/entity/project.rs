use hookwright_domain::{access::Project, name::ProjectKey, time::Timestamp};
use sea_orm::entity::prelude::*;

#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "projects")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub key: i64,
    pub id: String,
    pub description: String,
    pub deleted: bool,
    pub created_at: i64,
    pub revision: i64,
}

super::no_relations!();

impl Model {
    pub(crate) fn new(project: &Project, revision: i64) -> Self {
        Self {
            key: project.key.0,
            id: project.id.to_string(),
            description: project.description.clone(),
            deleted: project.deleted,
            created_at: project.created_at.millis(),
            revision,
        }
    }

    pub(crate) fn read(self) -> crate::Result<Project> {
        Ok(Project {
            key: ProjectKey(self.key),
            id: self.id.parse()?,
            description: self.description,
            created_at: Timestamp::from_millis(self.created_at),
            deleted: self.deleted,
        })
    }
}
