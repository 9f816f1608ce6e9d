//! Typed gRPC clients.

use hookwright_api::v1;
use tonic::{
    Request, Status,
    metadata::AsciiMetadataValue,
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Channel, ClientTlsConfig, Endpoint},
};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::PATIENCE;

/// What the clients of an [`Api`] run on.
pub type Transport = InterceptedService<Channel, Bearer>;

/// Adds the API key to each call, and the project if one is named.
#[derive(Clone, Debug, Default)]
pub struct Bearer {
    key: Option<AsciiMetadataValue>,
    project: Option<AsciiMetadataValue>,
}

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        for (name, value) in [("authorization", &self.key), ("hookwright-project", &self.project)] {
            if let Some(value) = value {
                request.metadata_mut().insert(name, value.clone());
            }
        }
        Ok(request)
    }
}

/// One connection to a server, made on first use and again after it breaks.
#[derive(Clone, Debug)]
pub struct Api {
    channel: Channel,
    bearer: Bearer,
}

macro_rules! clients {
    ($($name:ident: $module:ident::$client:ident,)+) => {
        $(pub fn $name(&self) -> v1::$module::$client<Transport> {
            v1::$module::$client::new(self.transport())
        })+
    };
}

impl Api {
    pub fn new(url: &str) -> Self {
        Self::over(Endpoint::from_shared(url.to_owned()).unwrap())
    }

    pub fn over_tls(url: &str, tls: ClientTlsConfig) -> Self {
        Self::over(Endpoint::from_shared(url.to_owned()).unwrap().tls_config(tls).unwrap())
    }

    pub fn over(endpoint: Endpoint) -> Self {
        Self { channel: endpoint.timeout(PATIENCE).connect_lazy(), bearer: Bearer::default() }
    }

    /// The same connection, calling with this key.
    pub fn with_key(&self, secret: &str) -> Self {
        let bearer =
            Bearer { key: Some(format!("Bearer {secret}").parse().unwrap()), project: None };
        Self { channel: self.channel.clone(), bearer }
    }

    /// The same connection and key, acting in this project.
    pub fn in_project(&self, id: &str) -> Self {
        let bearer = Bearer { project: Some(id.parse().unwrap()), ..self.bearer.clone() };
        Self { channel: self.channel.clone(), bearer }
    }

    pub fn transport(&self) -> Transport {
        InterceptedService::new(self.channel.clone(), self.bearer.clone())
    }

    /// Whether the health service answers `SERVING`.
    pub async fn is_serving(&self) -> bool {
        let answer = HealthClient::new(self.transport()).check(HealthCheckRequest::default()).await;
        answer.is_ok_and(|answer| answer.get_ref().status() == ServingStatus::Serving)
    }

    clients! {
        audit: audit_service_client::AuditServiceClient,
        chains: chain_service_client::ChainServiceClient,
        cluster: cluster_service_client::ClusterServiceClient,
        configuration: configuration_service_client::ConfigurationServiceClient,
        dead_letters: dead_letter_service_client::DeadLetterServiceClient,
        delivery: delivery_service_client::DeliveryServiceClient,
        destinations: destination_service_client::DestinationServiceClient,
        event_types: event_type_service_client::EventTypeServiceClient,
        events: event_service_client::EventServiceClient,
        history: history_service_client::HistoryServiceClient,
        keys: api_key_service_client::ApiKeyServiceClient,
        portal: portal_service_client::PortalServiceClient,
        projects: project_service_client::ProjectServiceClient,
        replay: replay_service_client::ReplayServiceClient,
        schedules: schedule_service_client::ScheduleServiceClient,
        sources: source_service_client::SourceServiceClient,
        streams: stream_service_client::StreamServiceClient,
    }
}
