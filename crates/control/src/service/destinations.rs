//! `DestinationService`.

use std::{sync::Arc, time::Duration};

use hookwright_api::v1;
use hookwright_delivery::{send_test, wire};
use hookwright_domain::{
    At, Invalid,
    access::Caller,
    breaker::BreakerState,
    check,
    destination::Destination,
    event::check_payload,
    name::{DestinationId, DestinationKey},
    time::{DAY, Timestamp},
    webhook::test_content,
};
use hookwright_store::Catalog;

use super::{service, taken};
use crate::{
    Api, Result,
    convert::{
        self,
        destination::{read, write, write_for, write_with_secret},
    },
    etag, mask,
    paging::pager,
};

service!(v1::destination_service_server::DestinationService {
    create_destination(CreateDestinationRequest) -> v1::Destination;
    get_destination(GetDestinationRequest) -> v1::Destination;
    list_destinations(ListDestinationsRequest) -> v1::ListDestinationsResponse;
    update_destination(UpdateDestinationRequest) -> v1::Destination;
    delete_destination(DeleteDestinationRequest) -> ();
    test_destination(TestDestinationRequest) -> v1::TestDestinationResponse;
    rotate_secret(RotateSecretRequest) -> v1::Destination;
    disable_destination(DisableDestinationRequest) -> v1::Destination;
    enable_destination(EnableDestinationRequest) -> v1::Destination;
    reset_circuit_breaker(ResetCircuitBreakerRequest) -> v1::Destination;
});

async fn create_destination(
    api: &Api,
    caller: Caller,
    request: v1::CreateDestinationRequest,
) -> Result<v1::Destination> {
    let given = mask::created(request.destination)?;
    let id = DestinationId::or_generate(&given.id).at("destination.id")?;
    let (endpoint, settings) = read(given, None, &api.client).at("destination")?;
    let mut tx = api.begin(&caller).await?;
    if api.store.catalog().destination_by_id(caller.project, &id).is_some() {
        return Err(taken("destination.id", "destination", id));
    }
    let destination = Destination {
        key: DestinationKey(tx.new_key()),
        project: caller.project,
        id,
        endpoint: Some(Arc::new(endpoint)),
        settings,
        disabled: None,
        breaker: BreakerState::default(),
        created_at: tx.now,
        updated_at: tx.now,
    };
    tx.put_destination(destination.clone()).await?;
    tx.commit().await?;
    Ok(write_with_secret(&api.store.catalog(), &destination))
}

async fn get_destination(
    api: &Api,
    caller: Caller,
    request: v1::GetDestinationRequest,
) -> Result<v1::Destination> {
    let destination = api.destination(&caller, "id", &request.id)?;
    Ok(write_for(caller.role, &api.store.catalog(), &destination))
}

async fn list_destinations(
    api: &Api,
    caller: Caller,
    mut request: v1::ListDestinationsRequest,
) -> Result<v1::ListDestinationsResponse> {
    let (pager, catalog) = (pager!(caller, request)?, api.store.catalog());
    let all = catalog
        .destinations(caller.project, pager.last.as_ref())
        .map(|found| write_for(caller.role, &catalog, found));
    let (destinations, next_page_token) = pager.take(all, |found| &found.id);
    Ok(v1::ListDestinationsResponse { destinations, next_page_token })
}

/// Changes one destination under the write lock, and returns it as `show` writes it.
async fn change(
    api: &Api,
    caller: &Caller,
    field: &str,
    id: &str,
    edit: impl FnOnce(&mut Destination, Timestamp) -> Result<()>,
    show: fn(&Catalog, &Destination) -> v1::Destination,
) -> Result<v1::Destination> {
    let mut tx = api.begin(caller).await?;
    let old = api.destination(caller, field, id)?;
    let mut destination = (*old).clone();
    edit(&mut destination, tx.now)?;
    destination.updated_at = etag::update_time(old.updated_at, tx.now);
    if resets_breaker(&old, &destination) {
        destination.breaker.reset();
    }
    tx.put_destination(destination.clone()).await?;
    tx.commit().await?;
    Ok(show(&api.store.catalog(), &destination))
}

/// Past failures say nothing about requests that go elsewhere, or differently.
fn resets_breaker(old: &Destination, new: &Destination) -> bool {
    let kind = |it: &Destination| (it.settings.method, it.settings.breaker.disabled);
    let mut endpoints = old.endpoint.iter().zip(&new.endpoint);
    kind(old) != kind(new) || endpoints.any(|(old, new)| !old.is_same_as(new))
}

async fn update_destination(
    api: &Api,
    caller: Caller,
    request: v1::UpdateDestinationRequest,
) -> Result<v1::Destination> {
    let (given, mask) = (mask::required(request.destination)?, request.update_mask);
    if given.secret.is_empty()
        && mask.iter().flat_map(|mask| &mask.paths).any(|path| path == "secret")
    {
        return Err(Invalid::new("is empty; give one, or call RotateSecret for a generated one")
            .at("destination.secret")
            .into());
    }
    let edit = |destination: &mut Destination, _| {
        let current = write(&api.store.catalog(), destination);
        let merged = mask::merge(&current, &given, mask.as_ref())?;
        let (endpoint, settings) =
            read(merged, destination.endpoint.as_deref(), &api.client).at("destination")?;
        (destination.endpoint, destination.settings) = (Some(Arc::new(endpoint)), settings);
        Ok(())
    };
    change(api, &caller, "destination.id", &given.id, edit, write).await
}

async fn delete_destination(
    api: &Api,
    caller: Caller,
    request: v1::DeleteDestinationRequest,
) -> Result<()> {
    let mut tx = api.begin(&caller).await?;
    let destination = api.destination(&caller, "id", &request.id)?;
    etag::check(&write(&api.store.catalog(), &destination), &request.etag)?;
    tx.delete_destination(&destination).await?;
    Ok(tx.commit().await?)
}

async fn test_destination(
    api: &Api,
    caller: Caller,
    request: v1::TestDestinationRequest,
) -> Result<v1::TestDestinationResponse> {
    let destination = api.destination(&caller, "id", &request.id)?;
    check_payload(request.payload.as_bytes()).at("payload")?;
    let mut content = test_content(false);
    if !request.payload.is_empty() {
        content.payload = request.payload.into();
    }
    let outcome = send_test(&api.store, &api.client, &destination, None, &content).await;
    let (succeeded, (cause, error)) = (outcome.succeeded(), wire::failure(outcome.failure));
    Ok(v1::TestDestinationResponse {
        succeeded,
        status_code: outcome.status.unwrap_or(0).into(),
        response_body: outcome.response_body,
        error,
        cause,
        latency: Some(wire::duration(outcome.latency)),
    })
}

async fn rotate_secret(
    api: &Api,
    caller: Caller,
    request: v1::RotateSecretRequest,
) -> Result<v1::Destination> {
    let secret = convert::destination::secret(&request.secret)?;
    let overlap = convert::duration_or(request.overlap, DAY)
        .and_then(|overlap| check::duration(overlap, Duration::ZERO..=DAY * 30))
        .at("overlap")?;
    let edit = |destination: &mut Destination, now| {
        let endpoint = destination.endpoint.as_mut().map(Arc::make_mut);
        Ok(endpoint.map_or(Ok(()), |endpoint| endpoint.rotate(secret, overlap, now))?)
    };
    change(api, &caller, "id", &request.id, edit, write_with_secret).await
}

async fn disable_destination(
    api: &Api,
    caller: Caller,
    request: v1::DisableDestinationRequest,
) -> Result<v1::Destination> {
    let edit = |destination: &mut Destination, _| {
        destination.disabled.get_or_insert_with(|| "disabled by a call".to_owned());
        Ok(())
    };
    change(api, &caller, "id", &request.id, edit, write).await
}

async fn enable_destination(
    api: &Api,
    caller: Caller,
    request: v1::EnableDestinationRequest,
) -> Result<v1::Destination> {
    let edit = |destination: &mut Destination, _| {
        destination.disabled = None;
        Ok(())
    };
    change(api, &caller, "id", &request.id, edit, write).await
}

async fn reset_circuit_breaker(
    api: &Api,
    caller: Caller,
    request: v1::ResetCircuitBreakerRequest,
) -> Result<v1::Destination> {
    let edit = |destination: &mut Destination, _| {
        destination.breaker.reset();
        Ok(())
    };
    change(api, &caller, "id", &request.id, edit, write).await
}
