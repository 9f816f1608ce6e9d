//! Revealing and rotating an endpoint's signing secret.

use axum::extract::Path;
use hookwright_api::v1::{Destination, RevealSecretRequest, RotateSecretRequest};
use maud::html;

use super::{
    endpoint,
    frame::{Page, Tab},
    visit::{Named, Visit},
};
use crate::{
    params::{Form, Params},
    problem::Problem,
    view::{self, editor::Editor},
};

const OVERLAPS: [(&str, &str); 4] =
    [("24h", "For 24 hours"), ("7d", "For 7 days"), ("1h", "For 1 hour"), ("0s", "Not at all")];

pub async fn reveal(
    visit: Visit,
    Path(Named { id }): Path<Named>,
    params: Params,
) -> Result<Page, Problem> {
    let endpoint = visit.api.destinations().reveal_secret(RevealSecretRequest { id }).await?;
    shown(&visit, endpoint.get_ref(), &params, "Signing secret").await
}

pub async fn confirm(
    visit: Visit,
    Path(Named { id }): Path<Named>,
    params: Params,
) -> Result<Page, Problem> {
    let endpoint = visit.endpoint(id).await?;
    let (back, editor) = (visit.endpoint_path(&endpoint.id), Editor::new(&params, None));
    let hint = "Until then each request carries both signatures, so that you can update your server without losing any.";
    let fields = html! {
        div.grid { (editor.field("overlap", "The old secret keeps signing").hint(hint).wide().select(OVERLAPS)) }
    };
    let body = html! {
        div.slim {
            (view::heading_under(("Endpoint", &back), "Rotate the secret?", html! {}, &endpoint.url, html! {}))
            (editor.form(fields, &back, "Rotate secret"))
        }
    };
    Ok(Page::new(Tab::Endpoints, "Rotate the secret", body))
}

pub async fn rotate(
    visit: Visit,
    Path(Named { id }): Path<Named>,
    Form(form): Form,
) -> Result<Page, Problem> {
    let request =
        RotateSecretRequest { id, overlap: form.duration("overlap")?, ..Default::default() };
    let endpoint = visit.api.destinations().rotate_secret(request).await?;
    shown(&visit, endpoint.get_ref(), &form, "New signing secret").await
}

async fn shown(
    visit: &Visit,
    endpoint: &Destination,
    params: &Params,
    title: &str,
) -> Result<Page, Problem> {
    let note = html! {
        "Use it to check the " code { "webhook-signature" } " header of each request, with any "
        "Standard Webhooks library. Keep it as you would a password."
    };
    let key = match endpoint.public_key.as_str() {
        "" => view::copyable(title, &endpoint.secret, note),
        public => view::copyable(
            "Public key",
            public,
            html! { "Use it to check the Ed25519 signature of each request." },
        ),
    };
    endpoint::page(visit, endpoint, params, Some(key)).await
}
