//! `hookwright projects`.

use hookwright_api::v1::{self, Project};

use crate::client::definition::IfUnchanged;
use crate::client::output::{Output, Row, format, pages};
use crate::client::{Run, api::Api};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List projects
    List,
    /// Show a project
    Show { id: String },
    /// Create a project; reach it with --project, or a key from `api-keys create --project`
    Create {
        /// Generated if left out
        id: Option<String>,
        /// Free text on one line
        #[arg(long, value_name = "TEXT")]
        description: Option<String>,
    },
    /// Change a project's description
    Edit {
        id: String,
        /// Free text on one line
        #[arg(long, value_name = "TEXT")]
        description: String,
        #[command(flatten)]
        condition: IfUnchanged,
    },
    /// Delete an empty project and revoke its keys
    Delete {
        id: String,
        #[command(flatten)]
        condition: IfUnchanged,
    },
}

impl Row for Project {
    const COLUMNS: &[&str] = &["ID", "CREATED", "DESCRIPTION"];

    fn cells(&self) -> Vec<String> {
        vec![self.id.clone(), format::time(self.create_time), format::short(&self.description)]
    }
}

impl Run for Command {
    async fn run(self, api: &Api, out: Output) -> anyhow::Result<()> {
        let mut client = api.projects();
        let project = |id, description, etag| {
            Some(Project {
                quota: None,
                default_stream_quota: None,
                enforce_event_types: false,
                id,
                description,
                etag,
                create_time: None,
            })
        };
        match self {
            Self::List => {
                out.list(
                    None,
                    pages!(client, list_projects(v1::ListProjectsRequest::default()).projects),
                )
                .await
            }
            Self::Show { id } => {
                out.answer(client.get_project(v1::GetProjectRequest { id }).await?)
            }
            Self::Create { id, description } => {
                let project =
                    project(id.unwrap_or_default(), description.unwrap_or_default(), String::new());
                out.answer(client.create_project(v1::CreateProjectRequest { project }).await?)
            }
            Self::Edit { id, description, condition } => {
                let request = v1::UpdateProjectRequest {
                    project: project(id, description, condition.etag()),
                    update_mask: Some(prost_types::FieldMask { paths: vec!["description".into()] }),
                };
                out.answer(client.update_project(request).await?)
            }
            Self::Delete { id, condition } => {
                let request = v1::DeleteProjectRequest { id: id.clone(), etag: condition.etag() };
                client.delete_project(request).await?;
                out.deleted("project", id)
            }
        }
    }
}
