//! Makes one signed request.

use std::sync::Arc;

use hookwright_domain::{
    destination::Destination,
    event::Content,
    expression::MAX_OUTPUT_BYTES,
    lane::Dispatch,
    name::StreamId,
    outcome::{Cause, Failure, Outcome},
    time::Timestamp,
    webhook::{Envelope, Webhook, test_content},
};
use hookwright_net::{Clients, Message, Request};
use hookwright_store::Store;

use crate::Telemetry;

/// The start and outcome of a request, or why it could not be made.
pub(crate) type Sent = Result<(Timestamp, Outcome), Failure>;

/// Sends a test webhook, which is neither retried nor recorded.
pub async fn send_test(
    store: &Store,
    clients: &Clients,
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
    let (now, event) = (Timestamp::now(), store.router.event_id());
    let webhook = Webhook::test(&Envelope { endpoint, stream, backlog: 0, now }, event, content);
    let (request, requirements) = (request(destination, webhook), &endpoint.requirements);
    clients
        .send(destination.owner, Message { request, requirements, content, event, delivery: None })
        .await
}

pub(crate) async fn send(
    store: &Store,
    clients: &Clients,
    telemetry: &Telemetry,
    destination: Arc<Destination>,
    dispatch: &Dispatch,
) -> Sent {
    let stream = Some(&dispatch.stream.id);
    let Some(job) = &dispatch.job else {
        let (now, content) = (Timestamp::now(), test_content(dispatch.stream.is_evm()));
        return Ok((
            now,
            Box::pin(send_test(store, clients, &destination, stream, &content)).await,
        ));
    };
    let transforms = dispatch.route.connection.transforms();
    let render = || {
        let now = Timestamp::now();
        let envelope =
            Envelope { endpoint: &dispatch.endpoint, stream, backlog: dispatch.backlog, now };
        Webhook::attempt(&envelope, job, transforms).map(|webhook| (now, webhook))
    };
    let ((now, webhook), _body_memory) = match transforms.is_empty() {
        true => (render()?, None),
        false => {
            let transformed = async {
                let tenant = destination.tenant();
                let mut memory =
                    store.queue.payloads.bodies.acquire(tenant, MAX_OUTPUT_BYTES).await;
                let rendered = store.router.evaluate(dispatch.route.tenant(), render).await?;
                memory.shrink_to(rendered.1.body.len());
                Ok((rendered, Some(memory)))
            };
            Box::pin(transformed).await?
        }
    };
    let mut request = request(&destination, webhook);
    let span =
        telemetry.tracer.as_ref().map(|tracer| tracer.start_attempt(job, &mut request.headers));
    telemetry.metrics.attempt_started(now.since(job.due_at));
    let message = Message {
        request,
        requirements: &dispatch.endpoint.requirements,
        content: &job.content,
        event: job.ticket.event,
        delivery: Some(job.ticket.id),
    };
    let outcome = clients.send(destination.owner, message).await;
    telemetry.metrics.attempt_ended(&outcome);
    if let Some(span) = span {
        span.end_attempt(&destination, dispatch, job, &outcome);
    }
    Ok((now, outcome))
}

fn request(destination: &Destination, Webhook { url, headers, body }: Webhook) -> Request {
    let settings = &destination.settings;
    Request { method: settings.method.into(), url, headers, body, timeout: settings.timeout }
}
