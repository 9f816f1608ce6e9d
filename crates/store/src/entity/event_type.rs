use std::sync::Arc;

use hookwright_domain::{
    event_type::{Definition, EventType, Schema},
    name::ProjectKey,
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

super::entity!("event_types" (project: i64, id: String) {
    definition: Option<String>,
    created_at: i64,
    updated_at: i64,
    revision: i64,
});

#[derive(Serialize, Deserialize)]
struct Stored {
    description: String,
    schema: Option<String>,
    example: String,
}

impl Model {
    pub(crate) fn new(event_type: &EventType, revision: i64) -> crate::Result<Self> {
        let stored = event_type.definition.as_ref().map(|definition| Stored {
            description: definition.description.clone(),
            schema: definition.schema.as_ref().map(|schema| schema.source().to_owned()),
            example: definition.example.clone(),
        });
        Ok(Self {
            project: event_type.project.0,
            id: event_type.id.to_string(),
            definition: stored.as_ref().map(serde_json::to_string).transpose()?,
            created_at: event_type.created_at.millis(),
            updated_at: event_type.updated_at.millis(),
            revision,
        })
    }

    pub(crate) fn read(self) -> crate::Result<EventType> {
        let definition = |json: String| -> crate::Result<_> {
            let Stored { description, schema, example } = serde_json::from_str(&json)?;
            let schema = schema.as_deref().map(Schema::compile).transpose()?;
            Ok(Arc::new(Definition { description, schema, example }))
        };
        Ok(EventType {
            project: ProjectKey(self.project),
            id: self.id.parse()?,
            definition: self.definition.map(definition).transpose()?,
            created_at: Timestamp::from_millis(self.created_at),
            updated_at: Timestamp::from_millis(self.updated_at),
        })
    }
}
