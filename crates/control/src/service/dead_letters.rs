//! `DeadLetterService`.

use hookwright_api::v1::{
    self, count_dead_letters_response::Group, discard_dead_letters_request::Selection,
};
use hookwright_domain::{Invalid, access::Caller, audit::Kind, replay::DeadLetterFilter};

use super::{history::delivery_writer, service};
use crate::{Api, Result, convert::history, paging::pager};

service!(v1::dead_letter_service_server::DeadLetterService {
    list_dead_letters(ListDeadLettersRequest) -> v1::ListDeadLettersResponse;
    count_dead_letters(CountDeadLettersRequest) -> v1::CountDeadLettersResponse;
    discard_dead_letters(DiscardDeadLettersRequest) -> v1::DiscardDeadLettersResponse;
});

fn filter(
    api: &Api,
    caller: &Caller,
    given: Option<v1::DeadLetterFilter>,
) -> Result<DeadLetterFilter> {
    history::dead_letter_filter(&api.store.catalog(), caller, "filter", &given.unwrap_or_default())
}

async fn list_dead_letters(
    api: &Api,
    caller: Caller,
    mut request: v1::ListDeadLettersRequest,
) -> Result<v1::ListDeadLettersResponse> {
    let pager = pager!(caller, request)?;
    let page = api
        .store
        .history
        .dead_letters(caller.project, &filter(api, &caller, request.filter)?, pager.paging())
        .await?;
    let write = delivery_writer(api, &caller, &page.items).await?;
    let (deliveries, next_page_token) = pager.finish(page, write);
    Ok(v1::ListDeadLettersResponse { deliveries, next_page_token })
}

async fn count_dead_letters(
    api: &Api,
    caller: Caller,
    request: v1::CountDeadLettersRequest,
) -> Result<v1::CountDeadLettersResponse> {
    let counts = api
        .store
        .history
        .count_dead_letters(caller.project, &filter(api, &caller, request.filter)?)
        .await?;
    let mut groups: Vec<_> =
        counts.iter().map(|(cause, count)| Group { cause: cause.code(), count: *count }).collect();
    groups.sort_by_key(|group| std::cmp::Reverse(group.count));
    Ok(v1::CountDeadLettersResponse { groups, total_count: counts.values().sum() })
}

async fn discard_dead_letters(
    api: &Api,
    caller: Caller,
    request: v1::DiscardDeadLettersRequest,
) -> Result<v1::DiscardDeadLettersResponse> {
    let discarded_count = match request.selection {
        None => {
            return Err(Invalid::new("is required; give it, empty for all, or give `delivery_id`")
                .at("filter")
                .into());
        }
        Some(Selection::Filter(given)) => {
            let action = match (given.destination_id.as_str(), given.stream_id.as_str()) {
                ("", "") => caller.action(Kind::Project, api.project_id(caller.project)),
                ("", stream) => caller.action(Kind::Stream, stream),
                (destination, _) => caller.action(Kind::Destination, destination),
            };
            let filter = filter(api, &caller, Some(given))?;
            api.store.history.discard_dead_letters(&filter, &action).await?
        }
        Some(Selection::DeliveryId(id)) => {
            let delivery = api.delivery(&caller, "delivery_id", &id).await?;
            let action = caller.action(Kind::Delivery, &id);
            api.store.history.discard(caller.project, &[delivery.ticket], Some(&action)).await?
        }
    };
    Ok(v1::DiscardDeadLettersResponse { discarded_count })
}
