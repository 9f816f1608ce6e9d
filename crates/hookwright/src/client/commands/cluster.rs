//! `hookwright nodes`.

use hookwright_api::v1::{ListNodesRequest, Node};

use crate::client::output::{Output, Row, format};
use crate::client::{Run, api::Api};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the running nodes and their share of the work
    List,
}

impl Row for Node {
    const COLUMNS: &[&str] = &["ID", "DELIVERS", "SHARDS", "STARTED", "NAME"];

    fn cells(&self) -> Vec<String> {
        vec![
            self.id.to_string(),
            if self.delivers { "yes" } else { "no" }.into(),
            self.shard_count.to_string(),
            format::time(self.start_time),
            self.name.clone(),
        ]
    }
}

impl Run for Command {
    async fn run(self, api: &Api, out: Output) -> anyhow::Result<()> {
        let Self::List = self;
        let one_page = async |_, _| {
            Ok((
                api.cluster().list_nodes(ListNodesRequest {}).await?.into_inner().nodes,
                String::new(),
            ))
        };
        out.list(None, one_page).await
    }
}
