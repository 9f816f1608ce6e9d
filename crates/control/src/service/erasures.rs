//! The calls of `EventService` that erase events.

use hookwright_api::v1::{self, erase_events_request::Selection, erasure_job::State};
use hookwright_delivery::wire;
use hookwright_domain::{
    At, Invalid,
    access::Caller,
    check,
    erasure::{ErasureJob, SubjectHash, Target},
    event::MAX_NAME_BYTES,
    id::{EventId, Serial},
};

use super::find;
use crate::{Api, Result, paging::pager};

fn write(job: ErasureJob) -> v1::ErasureJob {
    let (event_id, stream_id) = match job.target {
        Target::Subject(_) => Default::default(),
        Target::Event { serial, nonce } => {
            (EventId { serial: Serial(serial), nonce }.to_string(), String::new())
        }
        Target::Stream(id) => (String::new(), id.into()),
    };
    v1::ErasureJob {
        id: job.id.to_string(),
        state: if job.finished_at.is_some() { State::Succeeded } else { State::Running }.into(),
        event_id,
        stream_id,
        erased_count: job.erased,
        cancelled_count: job.cancelled,
        create_time: Some(wire::timestamp(job.id.0.time())),
        finish_time: job.finished_at.map(wire::timestamp),
    }
}

pub(super) async fn create(
    api: &Api,
    caller: &Caller,
    request: v1::EraseEventsRequest,
) -> Result<v1::ErasureJob> {
    let target = match request.selection {
        Some(Selection::Subject(subject)) if !subject.is_empty() => {
            check::line(&subject, MAX_NAME_BYTES).at("subject")?;
            Target::Subject(Some(SubjectHash::of(caller.project, &subject)))
        }
        Some(Selection::EventId(id)) => {
            let get = |id| api.store.history.event(caller.project, id);
            let EventId { serial, nonce } = find("event_id", "event", &id, get).await?.id;
            Target::Event { serial: serial.0, nonce }
        }
        Some(Selection::StreamId(id)) => {
            wire::scope(&api.store.catalog(), caller, "", &id, "")?;
            Target::Stream(id.parse().at("stream_id")?)
        }
        Some(Selection::Subject(_)) | None => {
            let problem = "is required; give it, `event_id` or `stream_id`";
            return Err(Invalid::new(problem).at("subject").into());
        }
    };
    Ok(write(api.store.erasures.create(caller, target).await?))
}

pub(super) async fn get(api: &Api, caller: &Caller, id: &str) -> Result<v1::ErasureJob> {
    find("id", "erasure job", id, |id| api.store.erasures.job(caller.project, id)).await.map(write)
}

pub(super) async fn list(
    api: &Api,
    caller: &Caller,
    mut request: v1::ListErasureJobsRequest,
) -> Result<v1::ListErasureJobsResponse> {
    let pager = pager!(caller, request)?;
    let page = api.store.erasures.jobs(caller.project, pager.paging()).await?;
    let (erasure_jobs, next_page_token) = pager.finish(page, write);
    Ok(v1::ListErasureJobsResponse { erasure_jobs, next_page_token })
}
