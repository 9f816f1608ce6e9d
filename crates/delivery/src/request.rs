//! Makes one signed request.

use std::sync::Arc;

use hookwright_domain::{
    destination::{Destination, Endpoint},
    event::Content,
    id::EventId,
    lane::Dispatch,
    name::StreamId,
    outcome::{Cause, Failure, Outcome},
    time::Timestamp,
    webhook::{Envelope, Webhook, test_content},
};
use hookwright_net::{Client, Request};
use hookwright_store::Store;

use crate::Telemetry;

/// The start and outcome of a request, or why it could not be made.
pub(crate) type Sent = Result<(Timestamp, Outcome), Failure>;

/// Sends a test webhook, which is neither retried nor recorded.
pub async fn send_test(
    store: &Store,
    client: &Client,
    destination: &Destination,
    stream: Option<&StreamId>,
    content: &Content,
) -> Outcome {
    let Some(endpoint) = &destination.endpoint else {
        return Outcome {
            failure: Some(Failure::new(Cause::Deleted, "the destination was deleted")),
            ..Outcome::default()
        };
    };
    let now = Timestamp::now();
    let webhook = Webhook::test(
        &Envelope { endpoint, stream, backlog: 0, now },
        EventId::new(store.next_serial(now)),
        content,
    );
    client.send(request(destination, endpoint, webhook)).await
}

pub(crate) async fn send(
    store: &Store,
    client: &Client,
    telemetry: &Telemetry,
    destination: Arc<Destination>,
    dispatch: &Dispatch,
) -> Sent {
    let (now, stream) = (Timestamp::now(), Some(&dispatch.stream.id));
    let Some(job) = &dispatch.job else {
        let content = test_content(dispatch.stream.is_evm());
        return Ok((now, Box::pin(send_test(store, client, &destination, stream, &content)).await));
    };
    let envelope =
        Envelope { endpoint: &dispatch.endpoint, stream, backlog: dispatch.backlog, now };
    let webhook = match &dispatch.route.connection.transform {
        None => Webhook::attempt(&envelope, job, None),
        // A costly one must not hold up the other tasks of this thread.
        Some(transform) => {
            tokio::task::block_in_place(|| Webhook::attempt(&envelope, job, Some(transform)))
        }
    };
    let mut request = request(&destination, &dispatch.endpoint, webhook?);
    let span =
        telemetry.tracer.as_ref().map(|tracer| tracer.start_attempt(job, &mut request.headers));
    telemetry.metrics.attempt_started(now.since(job.due_at));
    let outcome = client.send(request).await;
    telemetry.metrics.attempt_ended(&outcome);
    if let Some(span) = span {
        span.end_attempt(&destination, dispatch, job, &outcome);
    }
    Ok((now, outcome))
}

fn request(
    destination: &Destination,
    endpoint: &Endpoint,
    Webhook { headers, body }: Webhook,
) -> Request {
    let settings = &destination.settings;
    Request {
        method: settings.method.into(),
        url: endpoint.url.clone(),
        headers,
        body,
        timeout: settings.timeout,
    }
}
