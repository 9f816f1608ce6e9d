//! The form of a source.

use hookwright_api::v1::{
    CreateSourceRequest, DeleteSourceRequest, GetSourceRequest, Source, UpdateSourceRequest,
    source::{
        Kind, Webhook,
        webhook::{
            Hmac, Place, Provider,
            hmac::{Encoding, Hash},
            place,
        },
    },
};
use maud::{Markup, html};
use prost_types::FieldMask;
use tonic::Status;

use super::flow::{Editable, id_field};
use crate::{
    address,
    api::Api,
    choice::{Choice, choices},
    params::Params,
    problem::Problem,
    section::Section,
    view::editor::{ETAG, Editor},
};

choices!(Hash {
    Sha256: "sha256", "SHA-256";
    Sha1: "sha1", "SHA-1";
    Sha512: "sha512", "SHA-512";
});

choices!(Encoding {
    Hex: "hex", "Hex";
    Base64: "base64", "Base64";
});

impl Editable for Source {
    const NOUN: &str = "source";
    const SECTION: Section = Section::Sources;
    const COLLECTION: &str = "sources";
    const DELETION: &str = "Its path stops taking webhooks. Its events stay.";
    const PATHS: &[&str] = &[
        "stream_id",
        "description",
        "webhook.provider",
        "webhook.secret",
        "webhook.previous_secret",
        "webhook.hmac",
        "webhook.event_type",
        "webhook.event_id",
    ];
    const NAMES_A_STREAM: bool = true;

    fn id(&self) -> &str {
        &self.id
    }

    fn home(&self) -> String {
        address::to(Self::SECTION.path(), [("stream_id", self.stream_id.as_str())])
    }

    fn values(&self) -> Vec<(&'static str, String)> {
        let webhook = self.kind.clone().map(|Kind::Webhook(webhook)| webhook).unwrap_or_default();
        // A select always sends a choice, so without `hmac` the form holds its defaults.
        let defaults = Hmac {
            hash: Hash::Sha256.into(),
            encoding: Encoding::Hex.into(),
            ..Default::default()
        };
        let hmac = webhook.hmac.clone().unwrap_or(defaults);
        vec![
            (ETAG, self.etag.clone()),
            ("stream_id", self.stream_id.clone()),
            ("description", self.description.clone()),
            ("webhook.provider", webhook.provider().slug().into()),
            ("webhook.secret", webhook.secret),
            ("webhook.previous_secret", webhook.previous_secret),
            ("webhook.event_type", place_text(webhook.event_type)),
            ("webhook.event_id", place_text(webhook.event_id)),
            ("webhook.hmac.hash", hmac.hash().slug().into()),
            ("webhook.hmac.encoding", hmac.encoding().slug().into()),
            ("webhook.hmac.header", hmac.header),
            ("webhook.hmac.prefix", hmac.prefix),
        ]
    }

    fn read(id: String, form: &Params) -> Result<Self, Problem> {
        let provider = form.choice::<Provider>("webhook.provider")?.unwrap_or_default();
        let hmac = Hmac {
            header: form.text("webhook.hmac.header"),
            hash: form.choice::<Hash>("webhook.hmac.hash")?.unwrap_or_default().into(),
            encoding: form.choice::<Encoding>("webhook.hmac.encoding")?.unwrap_or_default().into(),
            prefix: form.exact("webhook.hmac.prefix").to_owned(),
        };
        let webhook = Webhook {
            provider: provider.into(),
            secret: form.text("webhook.secret"),
            previous_secret: form.text("webhook.previous_secret"),
            hmac: (provider == Provider::Hmac).then_some(hmac),
            event_type: read_place(form.text("webhook.event_type")),
            event_id: read_place(form.text("webhook.event_id")),
            ..Default::default()
        };
        Ok(Self {
            id,
            etag: form.text(ETAG),
            stream_id: form.text("stream_id"),
            description: form.text("description"),
            kind: Some(Kind::Webhook(webhook)),
            ..Default::default()
        })
    }

    fn fields(editor: &Editor, stored: Option<&Self>, streams: &[String]) -> Markup {
        let about_secret = match stored {
            Some(_) => "Leave *** to keep the saved one.",
            None => "The provider gives it to you.",
        };
        let place = "A header's name, or a JSON Pointer such as /data/id.";
        html! {
            div.grid {
                (id_field(editor, stored))
                (editor.field("stream_id", "Stream").required().hint("It gets the events.").picker(streams))
                (editor.field("webhook.provider", "Provider").example("Choose…").required().choice::<Provider>())
                (editor.field("webhook.secret", "Signing secret").hint(about_secret).text())
                (editor.field("description", "Description").wide().text())
            }
            (editor.fold("Signature, for the provider HMAC", || html! {
                (editor.field("webhook.hmac.header", "Header").example("x-signature").text())
                (editor.field("webhook.hmac.prefix", "Text before the signature").example("None").text())
                (editor.field("webhook.hmac.hash", "Hash").choice::<Hash>())
                (editor.field("webhook.hmac.encoding", "Encoding").choice::<Encoding>())
            }))
            (editor.fold("Type, id and second secret", || html! {
                (editor.field("webhook.event_type", "Where the event's type is").example("The provider's default").hint(place).text())
                (editor.field("webhook.event_id", "Where the event's id is").example("The provider's default").hint(place).text())
                (editor.field("webhook.previous_secret", "Previous secret").hint("Accepted too, while the provider changes over.").text())
            }))
        }
    }

    async fn get(api: &Api, id: String) -> Result<Self, Status> {
        Ok(api.sources().get_source(GetSourceRequest { id }).await?.into_inner())
    }

    async fn create(self, api: &Api) -> Result<Self, Status> {
        let request = CreateSourceRequest { source: Some(self) };
        Ok(api.sources().create_source(request).await?.into_inner())
    }

    async fn update(self, api: &Api, mut mask: FieldMask) -> Result<Self, Status> {
        // Only one provider takes `hmac`, so it comes and goes with that.
        if mask.paths.iter().any(|path| path == "webhook.provider") {
            mask.paths.push("webhook.hmac".to_owned());
        }
        let request = UpdateSourceRequest { source: Some(self), update_mask: Some(mask) };
        Ok(api.sources().update_source(request).await?.into_inner())
    }

    async fn delete(api: &Api, id: String, etag: String) -> Result<(), Status> {
        api.sources().delete_source(DeleteSourceRequest { id, etag }).await.map(drop)
    }
}

fn place_text(place: Option<Place>) -> String {
    match place.and_then(|place| place.place) {
        Some(place::Place::Header(text) | place::Place::Pointer(text)) => text,
        None => String::new(),
    }
}

/// A pointer starts with a slash, which no header's name has.
fn read_place(text: String) -> Option<Place> {
    let place = match text.chars().next()? {
        '/' => place::Place::Pointer(text),
        _ => place::Place::Header(text),
    };
    Some(Place { place: Some(place) })
}
