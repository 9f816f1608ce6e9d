use std::{collections::BTreeMap, sync::Arc};

use hookwright_domain::{
    breaker::BreakerState,
    destination::{Destination, Endpoint},
    name::{DestinationKey, ProjectKey, StreamKey},
    signing::Secret,
    target::{Headers, TargetUrl},
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

use crate::vault::Vault;

super::entity!("destinations" (key: i64) {
    project: i64,
    id: String,
    owner: Option<i64>,
    endpoint: Option<Vec<u8>>,
    settings: String,
    disabled: Option<String>,
    breaker_opened_at: Option<i64>,
    breaker_resets: i64,
    paused_until: Option<i64>,
    created_at: i64,
    updated_at: i64,
    revision: i64,
});

/// The JSON inside the sealed column.
#[derive(Serialize, Deserialize)]
struct Exposed {
    url: String,
    headers: BTreeMap<String, String>,
    secret: String,
    previous_secret: Option<(String, Timestamp)>,
    /// The secrets before that one.
    #[serde(default)]
    earlier_secrets: Vec<(String, Timestamp)>,
}

fn seal(endpoint: &Endpoint, vault: &Vault) -> crate::Result<Vec<u8>> {
    let mut previous = endpoint
        .previous_secrets
        .iter()
        .map(|(secret, until)| (secret.expose().to_owned(), *until));
    let exposed = Exposed {
        url: endpoint.url.expose().to_owned(),
        headers: endpoint.headers.expose(),
        secret: endpoint.secret.expose().to_owned(),
        previous_secret: previous.next(),
        earlier_secrets: previous.collect(),
    };
    vault.seal(&serde_json::to_vec(&exposed)?)
}

fn open(stored: &[u8], vault: &Vault) -> crate::Result<Arc<Endpoint>> {
    let exposed: Exposed = serde_json::from_slice(&vault.open(stored)?)?;
    let previous = (exposed.previous_secret.iter().chain(&exposed.earlier_secrets))
        .map(|(secret, until)| Secret::parse(secret).map(|secret| (secret, *until)));
    Ok(Arc::new(Endpoint {
        url: TargetUrl::parse(&exposed.url)?,
        headers: Headers::parse(&exposed.headers, None)?,
        secret: Secret::parse(&exposed.secret)?,
        previous_secrets: previous.collect::<Result<_, _>>()?,
    }))
}

impl Model {
    pub(crate) fn new(
        destination: &Destination,
        revision: i64,
        vault: &Vault,
    ) -> crate::Result<Self> {
        Ok(Self {
            key: destination.key.0,
            project: destination.project.0,
            id: destination.id.to_string(),
            owner: destination.owner.map(|stream| stream.0),
            endpoint: destination
                .endpoint
                .as_ref()
                .map(|endpoint| seal(endpoint, vault))
                .transpose()?,
            settings: serde_json::to_string(&destination.settings)?,
            disabled: destination.disabled.clone(),
            breaker_opened_at: destination.breaker.opened_at.map(Timestamp::millis),
            breaker_resets: destination.breaker.resets,
            paused_until: destination.breaker.paused_until.map(Timestamp::millis),
            created_at: destination.created_at.millis(),
            updated_at: destination.updated_at.millis(),
            revision,
        })
    }

    pub(crate) fn read(self, vault: &Vault) -> crate::Result<Destination> {
        let [opened_at, paused_until] = [self.breaker_opened_at, self.paused_until]
            .map(|time| time.map(Timestamp::from_millis));
        Ok(Destination {
            key: DestinationKey(self.key),
            project: ProjectKey(self.project),
            id: self.id.parse()?,
            owner: self.owner.map(StreamKey),
            endpoint: self.endpoint.map(|stored| open(&stored, vault)).transpose()?,
            settings: serde_json::from_str(&self.settings)?,
            disabled: self.disabled,
            breaker: BreakerState { opened_at, paused_until, resets: self.breaker_resets },
            created_at: Timestamp::from_millis(self.created_at),
            updated_at: Timestamp::from_millis(self.updated_at),
        })
    }
}
