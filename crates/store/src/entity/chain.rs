use hookwright_domain::{
    chain::{Chain, ChainKey, Progress},
    name::ProjectKey,
    target::TargetUrl,
    time::Timestamp,
};

use super::count;
use crate::vault::Vault;

super::entity!("chains" (key: i64) {
    project: i64,
    id: i64,
    urls: Vec<u8>,
    settings: String,
    created_at: i64,
    updated_at: i64,
    revision: i64,
    version: i64,
    head: i64,
    processed: i64,
    confirmed: i64,
    level_at: i64,
    error: Option<String>,
    error_at: Option<i64>,
});

impl Model {
    pub(crate) fn new(chain: &Chain, revision: i64, vault: &Vault) -> crate::Result<Self> {
        let urls: Vec<_> = chain.urls.iter().map(TargetUrl::expose).collect();
        let progress = &chain.progress;
        let (error, error_at) =
            progress.error.clone().map(|(text, at)| (text, at.millis())).unzip();
        Ok(Self {
            key: chain.key.0,
            project: chain.project.0,
            id: chain.id.cast_signed(),
            urls: vault.seal(&serde_json::to_vec(&urls)?)?,
            settings: serde_json::to_string(&chain.settings)?,
            created_at: chain.created_at.millis(),
            updated_at: chain.updated_at.millis(),
            revision,
            version: progress.version + 1,
            head: progress.head.cast_signed(),
            processed: progress.processed.cast_signed(),
            confirmed: progress.confirmed.cast_signed(),
            level_at: progress.level_at.millis(),
            error,
            error_at,
        })
    }

    pub(crate) fn read(self, vault: &Vault) -> crate::Result<Chain> {
        let urls: Vec<String> = serde_json::from_slice(&vault.open(&self.urls)?)?;
        Ok(Chain {
            key: ChainKey(self.key),
            project: ProjectKey(self.project),
            id: count(self.id),
            urls: urls.iter().map(|url| TargetUrl::parse(url)).collect::<Result<_, _>>()?,
            settings: serde_json::from_str(&self.settings)?,
            progress: Progress {
                version: self.version,
                head: count(self.head),
                processed: count(self.processed),
                confirmed: count(self.confirmed),
                level_at: Timestamp::from_millis(self.level_at),
                error: self.error.zip(self.error_at.map(Timestamp::from_millis)),
            },
            created_at: Timestamp::from_millis(self.created_at),
            updated_at: Timestamp::from_millis(self.updated_at),
        })
    }
}
