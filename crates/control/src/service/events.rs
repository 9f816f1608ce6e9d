//! `EventService`.

use std::{sync::Arc, time::Instant};

use hookwright_api::v1;
use hookwright_delivery::{
    trace::{self, Context, Span},
    wire::{self, Refusal},
};
use hookwright_domain::{
    At, Invalid,
    access::Caller,
    delivery::Origin,
    event::{Content, Event, EventState, MAX_BATCH_EVENTS, check_deliver_time},
    stream::Stream,
    time::Timestamp,
};
use hookwright_store::{Fanout, MAX_FANOUT, Published};
use tonic::{Request, Response, Status};

use super::{find, precondition};
use crate::{Api, Result, convert};

#[tonic::async_trait]
impl v1::event_service_server::EventService for Api {
    async fn publish(
        &self,
        request: Request<v1::PublishRequest>,
    ) -> Result<Response<v1::PublishResponse>, Status> {
        let caller = wire::caller(&request)?;
        let header = request.metadata().get(trace::HEADER).and_then(|value| value.to_str().ok());
        let parent = header.and_then(Context::parse);
        Ok(Response::new(self.publish_events(caller, request.into_inner(), parent).await?))
    }

    async fn reschedule_event(
        &self,
        request: Request<v1::RescheduleEventRequest>,
    ) -> Result<Response<v1::Event>, Status> {
        let (caller, request) = (wire::caller(&request)?, request.into_inner());
        let time = deliver_time(request.deliver_time).at("deliver_time").map_err(Refusal::from)?;
        let reschedule =
            |event: &mut Event| Arc::make_mut(&mut event.content).deliver_at = Some(time);
        Ok(Response::new(change(self, caller, &request.id, reschedule).await?))
    }

    async fn cancel_event(
        &self,
        request: Request<v1::CancelEventRequest>,
    ) -> Result<Response<v1::Event>, Status> {
        let cancel = |event: &mut Event| event.state = EventState::Cancelled;
        Ok(Response::new(
            change(self, wire::caller(&request)?, &request.get_ref().id, cancel).await?,
        ))
    }
}

impl Api {
    async fn publish_events(
        &self,
        caller: Caller,
        v1::PublishRequest { stream_id, events }: v1::PublishRequest,
        parent: Option<Context>,
    ) -> Result<v1::PublishResponse> {
        let started = Instant::now();
        let span = self.telemetry.tracer.as_ref().map(|tracer| tracer.start(parent));
        let context = span.as_ref().map(Span::context).or(parent);
        let traceparent = context.map(|context| context.to_string()).unwrap_or_default();

        let result = publish(self, caller, &stream_id, events, traceparent).await;
        if let Some(span) = span {
            let ids = result.as_ref().map(|response| &response.event_ids[..]);
            span.end_publish(&stream_id, ids.map_err(|refusal| refusal.0.code()));
        }
        result.inspect(|_| self.telemetry.metrics.published(started.elapsed()))
    }
}

async fn publish(
    api: &Api,
    caller: Caller,
    stream_id: &str,
    events: Vec<v1::Event>,
    traceparent: String,
) -> Result<v1::PublishResponse> {
    if !(1..=MAX_BATCH_EVENTS).contains(&events.len()) {
        let problem =
            format!("has {} entries; send 1 to {MAX_BATCH_EVENTS} in one call", events.len());
        return Err(Invalid::new(problem).at("events").into());
    }
    let now = Timestamp::now();
    let read = |(index, event)| {
        let content = convert::event::read(event, now).at(format_args!("events[{index}]"))?;
        Ok(Arc::new(Content { traceparent: traceparent.clone(), ..content }))
    };
    let contents = events.into_iter().enumerate().map(read).collect::<Result<Vec<_>, Invalid>>()?;

    // In a cluster the first try may rest on an old catalog. The second sees every change that
    // returned before this call began, which is all that is promised.
    let mut may_be_stale = api.store.is_clustered();
    loop {
        let revision = may_be_stale.then(|| api.store.catalog().revision());
        match api.open_stream(&caller, "stream_id", stream_id) {
            Err(_) if may_be_stale => Box::pin(api.store.refresh()).await?,
            stream => {
                let stream = stream?;
                api.sender.make_room(&stream).await;
                if let Published::Stored(ids) =
                    api.store.publish(fan_out(api, &stream, &contents)?, revision).await?
                {
                    return Ok(v1::PublishResponse {
                        event_ids: ids.iter().map(ToString::to_string).collect(),
                    });
                }
            }
        }
        if !api.store.catalog().admits(&caller) {
            return Err(Refusal::revoked());
        }
        may_be_stale = false;
    }
}

fn fan_out(api: &Api, stream: &Stream, contents: &[Arc<Content>]) -> Result<Vec<Fanout>, Invalid> {
    let (now, mut deliveries) = (Timestamp::now(), 0);
    let one = |content: &Arc<Content>| {
        let fanout = api.store.fan_out(stream, content.clone(), Origin::Event, now);
        deliveries += fanout.deliveries();
        if deliveries > MAX_FANOUT {
            return Err(Invalid::new(format!(
                "would make more than {MAX_FANOUT} deliveries; send fewer in one call"
            ))
            .at("events"));
        }
        Ok(fanout)
    };
    let fanouts = contents.iter().map(one);
    if stream.connections.iter().any(|route| route.connection.filter.is_some()) {
        // Costly filters must not hold up the other tasks of this thread.
        tokio::task::block_in_place(|| fanouts.collect())
    } else {
        fanouts.collect()
    }
}

fn deliver_time(given: Option<prost_types::Timestamp>) -> Result<Timestamp, Invalid> {
    let time =
        convert::not_before(given.ok_or_else(|| Invalid::new("is required; give the new time"))?)?;
    check_deliver_time(time, Timestamp::now()).map(|()| time)
}

async fn change(
    api: &Api,
    caller: Caller,
    id: &str,
    edit: impl FnOnce(&mut Event),
) -> Result<v1::Event> {
    let mut tx = api.begin(&caller).await?;
    let mut event = find("id", "event", id, |id| tx.event(caller.project, id)).await?;
    if event.state != EventState::Scheduled {
        return Err(precondition("id", "the event is no longer SCHEDULED; publish a new one"));
    }
    edit(&mut event);
    tx.reschedule(caller.project, &event).await?;
    tx.commit().await?;
    Ok(convert::event::write(&api.store.catalog(), &event))
}
