//! The calls that most tests make on their way to what they check. Each must succeed.

use hookwright_api::v1::*;

use crate::{Api, Outcome, eventually, stream};

/// Follows the page tokens of a list call, and returns the items of all pages.
#[macro_export]
macro_rules! all_pages {
    ($client:expr, $method:ident, $request:expr, $items:ident) => {{
        let (mut request, mut items) = ($request, Vec::new());
        loop {
            let page = $crate::Outcome::answer($client.$method(request.clone()).await);
            items.extend(page.$items);
            request.page_token = page.next_page_token;
            if request.page_token.is_empty() {
                break items;
            }
        }
    }};
}

impl Api {
    pub async fn create_destination(&self, destination: Destination) -> Destination {
        let request = CreateDestinationRequest { destination: Some(destination) };
        self.destinations().create_destination(request).await.answer()
    }

    pub async fn get_destination(&self, id: &str) -> Destination {
        self.destinations().get_destination(GetDestinationRequest { id: id.into() }).await.answer()
    }

    pub async fn create_stream(&self, stream: Stream) -> Stream {
        let request = CreateStreamRequest { stream: Some(stream), ..Default::default() };
        self.streams().create_stream(request).await.answer()
    }

    pub async fn get_stream(&self, id: &str) -> Stream {
        self.streams().get_stream(GetStreamRequest { id: id.into() }).await.answer()
    }

    pub async fn pause_stream(&self, id: &str) -> Stream {
        self.streams().pause_stream(PauseStreamRequest { id: id.into() }).await.answer()
    }

    pub async fn resume_stream(&self, id: &str) -> Stream {
        let request = ResumeStreamRequest { id: id.into(), ..Default::default() };
        self.streams().resume_stream(request).await.answer()
    }

    /// Creates a destination and a default stream connected to it. Returns the destination.
    pub async fn connect(&self, stream_id: &str, destination: Destination) -> Destination {
        let destination = self.create_destination(destination).await;
        self.create_stream(stream(stream_id, &[&destination.id])).await;
        destination
    }

    /// Publishes in calls of up to 1000 events, and returns their ids.
    pub async fn publish(&self, stream_id: &str, events: Vec<Event>) -> Vec<String> {
        let mut ids = Vec::new();
        for batch in events.chunks(1000) {
            let request = PublishRequest { stream_id: stream_id.into(), events: batch.into() };
            ids.extend(self.events().publish(request).await.answer().event_ids);
        }
        ids
    }

    pub async fn publish_one(&self, stream_id: &str, event: Event) -> String {
        self.publish(stream_id, vec![event]).await.remove(0)
    }

    /// All of a stream's events, newest first.
    pub async fn events_of(&self, stream_id: &str) -> Vec<Event> {
        let stream_id = stream_id.into();
        let request = ListEventsRequest { stream_id, page_size: 1000, ..Default::default() };
        all_pages!(self.history(), list_events, request, events)
    }

    /// All of a stream's deliveries, newest first.
    pub async fn deliveries_of(&self, stream_id: &str) -> Vec<Delivery> {
        let stream_id = stream_id.into();
        let request = ListDeliveriesRequest { stream_id, page_size: 1000, ..Default::default() };
        all_pages!(self.history(), list_deliveries, request, deliveries)
    }

    /// All of a stream's attempts, newest first.
    pub async fn attempts_of(&self, stream_id: &str) -> Vec<Attempt> {
        let stream_id = stream_id.into();
        let request = ListAttemptsRequest { stream_id, page_size: 1000, ..Default::default() };
        all_pages!(self.history(), list_attempts, request, attempts)
    }

    pub async fn stats_of(&self, stream_id: &str) -> StreamStats {
        let request = GetStreamStatsRequest { stream_id: stream_id.into(), ..Default::default() };
        self.streams().get_stream_stats(request).await.answer()
    }

    /// Waits until at least `count` of a stream's deliveries are in `state`, and returns those.
    pub async fn wait_for_deliveries(
        &self,
        stream_id: &str,
        state: delivery::State,
        count: usize,
    ) -> Vec<Delivery> {
        eventually(&format!("{count} {state:?} deliveries of {stream_id}"), async || {
            let mut deliveries = self.deliveries_of(stream_id).await;
            deliveries.retain(|delivery| delivery.state() == state);
            (deliveries.len() >= count).then_some(deliveries)
        })
        .await
    }

    /// Waits until a stream has at least `count` attempts, and returns them, newest first.
    pub async fn wait_for_attempts(&self, stream_id: &str, count: usize) -> Vec<Attempt> {
        eventually(&format!("{count} attempts of {stream_id}"), async || {
            Some(self.attempts_of(stream_id).await).filter(|attempts| attempts.len() >= count)
        })
        .await
    }

    pub async fn wait_for_state(&self, stream_id: &str, state: stream::State) -> Stream {
        eventually(&format!("{stream_id} to be {state:?}"), async || {
            Some(self.get_stream(stream_id).await).filter(|stream| stream.state() == state)
        })
        .await
    }
}
