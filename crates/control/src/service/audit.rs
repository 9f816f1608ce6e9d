//! `AuditService`.

use hookwright_api::v1;
use hookwright_delivery::wire;
use hookwright_domain::{At, access::Caller, audit::Entry};
use hookwright_store::AuditFilter;

use super::service;
use crate::{Api, Result, convert, paging::pager};

service!(v1::audit_service_server::AuditService {
    list_audit_entries(ListAuditEntriesRequest) -> v1::ListAuditEntriesResponse;
});

fn write(Entry { id, action }: Entry) -> v1::AuditEntry {
    v1::AuditEntry {
        id: id.to_string(),
        create_time: Some(wire::timestamp(id.0.time())),
        method: action.method,
        resource: action.resource,
        actor_id: action.actor.unwrap_or_default(),
        role: action.role.code(),
    }
}

async fn list_audit_entries(
    api: &Api,
    caller: Caller,
    mut request: v1::ListAuditEntriesRequest,
) -> Result<v1::ListAuditEntriesResponse> {
    let pager = pager!(caller, request)?;
    let filter = AuditFilter {
        resource: convert::search_text(request.resource).at("resource")?,
        actor: convert::search_text(request.actor_id).at("actor_id")?,
        time: convert::time_range(request.start_time, request.end_time)?,
    };
    let page = api.store.history.audit_entries(caller.project, &filter, pager.paging()).await?;
    let (audit_entries, next_page_token) = pager.finish(page, write);
    Ok(v1::ListAuditEntriesResponse { audit_entries, next_page_token })
}
