//! The gRPC calls that set a workload up.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, Result};
use hookwright_api::v1::{
    Connection, CreateDestinationRequest, CreateStreamRequest, Destination, GetStreamStatsRequest,
    HealthPolicy, Stream, StreamStats, destination_service_client::DestinationServiceClient,
    stream_service_client::StreamServiceClient,
};
use tonic::transport::{Channel, Endpoint};

use crate::{
    load::{in_parallel, until},
    options::Client,
    publisher::Publisher,
};

const CONNECTIONS: usize = 4;

/// A few HTTP/2 connections, which all callers share.
#[derive(Clone)]
pub struct Api(Arc<[(Channel, Publisher)]>);

impl Api {
    pub async fn connect(url: &str, client: Client) -> Result<Self> {
        let endpoint = Endpoint::from_shared(url.to_owned())?;
        let mut channels = Vec::new();
        for _ in 0..CONNECTIONS {
            let channel = endpoint.connect().await?;
            let publisher = match client {
                Client::H2 => Publisher::bare(url).await?,
                Client::Tonic => Publisher::Tonic(channel.clone()),
            };
            channels.push((channel, publisher));
        }
        Ok(Self(channels.into()))
    }

    pub fn channel(&self, caller: usize) -> Channel {
        self.0[caller % self.0.len()].0.clone()
    }

    pub fn publisher(&self, caller: usize) -> Publisher {
        self.0[caller % self.0.len()].1.clone()
    }

    /// Creates a stream and a destination, both called `NAME-INDEX`, for each of `destinations`, and
    /// returns those ids.
    pub async fn create_pairs(
        &self,
        name: &str,
        destinations: Vec<Destination>,
        health_policy: Option<HealthPolicy>,
    ) -> Result<Vec<String>> {
        let (api, name, destinations) = (self.clone(), name.to_owned(), Arc::new(destinations));
        let create = in_parallel(16, destinations.len(), move |index| {
            let (api, id) = (api.clone(), format!("{name}-{index}"));
            let destination = Some(Destination { id: id.clone(), ..destinations[index].clone() });
            async move {
                let mut client = DestinationServiceClient::new(api.channel(index));
                client.create_destination(CreateDestinationRequest { destination }).await?;
                api.create_stream(&id, std::slice::from_ref(&id), health_policy).await?;
                Ok(id)
            }
        });
        create.await.context("cannot create the streams")
    }

    pub async fn create_stream(
        &self,
        id: &str,
        destinations: &[String],
        health_policy: Option<HealthPolicy>,
    ) -> Result<()> {
        let connect = |id: &String| Connection { destination_id: id.clone(), ..Default::default() };
        let connections = destinations.iter().map(connect).collect();
        let stream = Stream { id: id.to_owned(), connections, health_policy, ..Default::default() };
        let request = CreateStreamRequest { stream: Some(stream), ..Default::default() };
        StreamServiceClient::new(self.channel(0)).create_stream(request).await?;
        Ok(())
    }

    pub async fn stats(&self, stream: &str) -> Result<StreamStats> {
        let request = GetStreamStatsRequest { stream_id: stream.to_owned(), ..Default::default() };
        Ok(StreamServiceClient::new(self.channel(0)).get_stream_stats(request).await?.into_inner())
    }

    /// Waits until the server has recorded `count` attempts of a stream, and returns its stats. It
    /// gives up only when the count stands still.
    pub async fn recorded(&self, stream: &str, count: usize) -> Result<StreamStats> {
        let attempts = |stats: &StreamStats| {
            stats.total.map_or(0, |total| total.succeeded_count + total.failed_count)
        };
        let mut stats = self.stats(stream).await?;
        while attempts(&stats) < count as u64 {
            let before = attempts(&stats);
            let what = format!("attempt {} of {count} in the history of {stream}", before + 1);
            let pause = Duration::from_millis(200);
            until(&what, pause, async || {
                stats = self.stats(stream).await?;
                Ok(attempts(&stats) > before)
            })
            .await?;
        }
        Ok(stats)
    }
}
