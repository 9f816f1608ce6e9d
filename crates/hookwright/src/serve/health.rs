//! The standard gRPC health service: `SERVING` while the database answers.

use prost::Message;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic_health::{ServingStatus, server::HealthReporter};

pub struct Health {
    reporter: HealthReporter,
    /// The empty name stands for the whole server.
    services: Vec<String>,
}

impl Health {
    pub async fn new(serves_api: bool) -> anyhow::Result<(Self, Routes)> {
        let (reporter, service) = tonic_health::server::health_reporter();
        let mut services = vec![String::new()];
        if serves_api {
            for file in prost_types::FileDescriptorSet::decode(hookwright_api::DESCRIPTOR_SET)?.file
            {
                services.extend(
                    file.service
                        .iter()
                        .map(|service| format!("{}.{}", file.package(), service.name())),
                );
            }
        }
        let health = Self { reporter, services };
        health.set(true).await;
        Ok((health, Routes::new(service)))
    }

    pub async fn follow(self, mut reachable: watch::Receiver<bool>, stop: CancellationToken) {
        while let Some(Ok(())) = stop.run_until_cancelled(reachable.changed()).await {
            let serving = *reachable.borrow_and_update();
            self.set(serving).await;
        }
        self.set(false).await;
    }

    async fn set(&self, serving: bool) {
        let status = if serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in &self.services {
            self.reporter.set_service_status(service, status).await;
        }
    }
}
