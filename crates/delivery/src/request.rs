//! Makes one signed request.

use std::sync::Arc;

use hookwright_domain::{
    destination::{Destination, Endpoint},
    event::Content,
    expression::MAX_OUTPUT_BYTES,
    lane::Dispatch,
    name::StreamId,
    outcome::{Cause, Failure, Outcome},
    time::Timestamp,
    webhook::{Envelope, Webhook, test_content},
};
use hookwright_net::{Clients, Request};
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
    let now = Timestamp::now();
    let webhook = Webhook::test(
        &Envelope { endpoint, stream, backlog: 0, now },
        store.router.event_id(),
        content,
    );
    clients.of(destination.owner).send(request(destination, endpoint, webhook)).await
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
    let render = |transform| {
        let now = Timestamp::now();
        let envelope =
            Envelope { endpoint: &dispatch.endpoint, stream, backlog: dispatch.backlog, now };
        Webhook::attempt(&envelope, job, transform).map(|webhook| (now, webhook))
    };
    let ((now, webhook), _body_memory) = match &dispatch.route.connection.transform {
        None => (render(None)?, None),
        Some(transform) => {
            let transformed = async {
                let tenant = destination.tenant();
                let mut memory =
                    store.queue.payloads.bodies.acquire(tenant, MAX_OUTPUT_BYTES).await;
                let rendered = store
                    .router
                    .evaluate(dispatch.route.tenant(), || render(Some(transform)))
                    .await?;
                memory.shrink_to(rendered.1.body.len());
                Ok((rendered, Some(memory)))
            };
            Box::pin(transformed).await?
        }
    };
    let mut request = request(&destination, &dispatch.endpoint, webhook);
    let span =
        telemetry.tracer.as_ref().map(|tracer| tracer.start_attempt(job, &mut request.headers));
    telemetry.metrics.attempt_started(now.since(job.due_at));
    let outcome = clients.of(destination.owner).send(request).await;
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
