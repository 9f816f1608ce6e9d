//! `DeadLetterService`.

use hookwright_api::v1::{
    self, count_dead_letters_response::Group, discard_dead_letters_request::Selection,
};
use hookwright_domain::{Invalid, access::Caller, replay::DeadLetterFilter};

use super::{find, service};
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
    history::dead_letter_filter(
        &api.store.catalog(),
        caller.project,
        "filter",
        &given.unwrap_or_default(),
    )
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
    let (deliveries, next_page_token) =
        pager.finish(page, |letter| history::delivery(&api.store.catalog(), letter));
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
            api.store
                .history
                .discard_dead_letters(caller.project, &filter(api, &caller, Some(given))?)
                .await?
        }
        Some(Selection::DeliveryId(id)) => {
            let history = &api.store.history;
            let delivery =
                find("delivery_id", "delivery", &id, |id| history.delivery(caller.project, id))
                    .await?;
            history.discard(caller.project, &[delivery.ticket]).await?
        }
    };
    Ok(v1::DiscardDeadLettersResponse { discarded_count })
}
