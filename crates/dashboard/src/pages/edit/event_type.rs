//! The form of an event type.

use hookwright_api::v1::{
    CreateEventTypeRequest, DeleteEventTypeRequest, EventType, GetEventTypeRequest,
    UpdateEventTypeRequest,
};
use maud::{Markup, html};
use prost_types::FieldMask;
use tonic::Status;

use super::flow::Editable;
use crate::{
    api::Api,
    params::Params,
    problem::Problem,
    section::Section,
    view::editor::{ETAG, Editor},
};

impl Editable for EventType {
    const NOUN: &str = "event type";
    const SECTION: Section = Section::EventTypes;
    const COLLECTION: &str = "event-types";
    const DELETION: &str = "It leaves the catalogue. Connections that name it keep doing so.";
    const PATHS: &[&str] = &["description", "schema", "example"];

    fn id(&self) -> &str {
        &self.id
    }

    fn values(&self) -> Vec<(&'static str, String)> {
        vec![
            (ETAG, self.etag.clone()),
            ("description", self.description.clone()),
            ("schema", self.schema.clone()),
            ("example", self.example.clone()),
        ]
    }

    fn read(id: String, form: &Params) -> Result<Self, Problem> {
        Ok(Self {
            id,
            etag: form.text(ETAG),
            description: form.text("description"),
            schema: form.text("schema"),
            example: form.text("example"),
            ..Default::default()
        })
    }

    fn fields(editor: &Editor, stored: Option<&Self>, _: &[String]) -> Markup {
        html! {
            div.grid {
                @if stored.is_none() { (editor.field("id", "Name").example("order.paid").required().text()) }
                (editor.field("description", "Description").hint("Customers read it in the portal. Lists show its first line.").lines(3))
                (editor.field("schema", "JSON Schema").hint("Empty allows any payload.").lines(10))
                (editor.field("example", "Example").hint("A payload that fits the schema. Customers can send it as a sample.").lines(6))
            }
        }
    }

    async fn get(api: &Api, id: String) -> Result<Self, Status> {
        Ok(api.event_types().get_event_type(GetEventTypeRequest { id }).await?.into_inner())
    }

    async fn create(self, api: &Api) -> Result<Self, Status> {
        let request = CreateEventTypeRequest { event_type: Some(self) };
        Ok(api.event_types().create_event_type(request).await?.into_inner())
    }

    async fn update(self, api: &Api, mask: FieldMask) -> Result<Self, Status> {
        let request = UpdateEventTypeRequest { event_type: Some(self), update_mask: Some(mask) };
        Ok(api.event_types().update_event_type(request).await?.into_inner())
    }

    async fn delete(api: &Api, id: String, etag: String) -> Result<(), Status> {
        api.event_types().delete_event_type(DeleteEventTypeRequest { id, etag }).await.map(drop)
    }
}
