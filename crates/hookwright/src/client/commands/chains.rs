//! `hookwright chains`.

use clap::{Args, Subcommand};
use hookwright_api::v1::{self, Chain};
use prost_types::Duration;

use crate::client::definition::{Create, Edit, Settings, set};
use crate::client::input::values;
use crate::client::output::{Output, Row, format, pages};
use crate::client::{Run, api::Api};

#[derive(Subcommand)]
pub enum Command {
    /// List chains with their lag
    List,
    /// Show a chain
    Show(Id),
    /// Create a chain and follow it from its present head
    Create {
        /// The EIP-155 chain id
        #[arg(value_parser = values::number, required_unless_present = "file")]
        id: Option<u64>,
        #[command(flatten)]
        definition: Create<Flags>,
    },
    /// Change a chain; its place in the blocks is kept
    Edit {
        #[command(flatten)]
        chain: Id,
        #[command(flatten)]
        changes: Edit<Flags>,
    },
    /// Delete a chain that no stream follows
    Delete(Id),
}

#[derive(Args)]
pub struct Id {
    /// The EIP-155 chain id
    #[arg(value_parser = values::number)]
    id: u64,
}

#[derive(Args)]
pub struct Flags {
    /// A node's JSON-RPC URL; repeat it for failover, best first. Replaces the list
    #[arg(long, value_name = "URL")]
    rpc_url: Option<Vec<String>>,
    /// A block is confirmed once this many follow it [default: by chain]
    #[arg(long, value_name = "COUNT")]
    confirmations: Option<u32>,
    /// Confirm blocks by the nodes' `finalized` tag
    #[arg(long, conflicts_with = "confirmations")]
    use_finalized_tag: bool,
    /// The time between looks at the head [default: 1s]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    poll_interval: Option<Duration>,
    /// Free text on one line
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
}

impl Settings<Chain> for Flags {
    fn apply(self, chain: &mut Chain) -> anyhow::Result<()> {
        set(&mut chain.rpc_urls, self.rpc_url);
        set(&mut chain.poll_interval, self.poll_interval);
        set(&mut chain.description, self.description);
        // Each way to confirm turns the other off.
        if self.use_finalized_tag || self.confirmations.is_some() {
            chain.use_finalized_tag = self.use_finalized_tag;
            chain.confirmations = self.confirmations;
        }
        Ok(())
    }
}

impl Row for Chain {
    const COLUMNS: &[&str] = &["ID", "HEAD", "PROCESSED", "CONFIRMED", "BEHIND", "LAG", "NOTE"];

    fn cells(&self) -> Vec<String> {
        let numbers =
            [self.id, self.head_block, self.processed_block, self.confirmed_block, self.lag_blocks];
        let note = if self.last_error.is_empty() { &self.description } else { &self.last_error };
        numbers
            .iter()
            .map(u64::to_string)
            .chain([format::duration(self.lag), format::short(note)])
            .collect()
    }
}

impl Run for Command {
    async fn run(self, api: &Api, out: Output) -> anyhow::Result<()> {
        let mut client = api.chains();
        match self {
            Self::List => {
                out.list(None, pages!(client, list_chains(v1::ListChainsRequest::default()).chains))
                    .await
            }
            Self::Show(Id { id }) => {
                out.answer(client.get_chain(v1::GetChainRequest { id }).await?)
            }
            Self::Create { id, definition } => {
                let mut chain: Chain = definition.build()?;
                set(&mut chain.id, id);
                out.answer(
                    client.create_chain(v1::CreateChainRequest { chain: Some(chain) }).await?,
                )
            }
            Self::Edit { chain: Id { id }, changes } => {
                let current = client.get_chain(v1::GetChainRequest { id }).await?;
                let update = async |chain, update_mask| {
                    client.update_chain(v1::UpdateChainRequest { chain, update_mask }).await
                };
                changes.save(out, current, update).await
            }
            Self::Delete(Id { id }) => {
                client.delete_chain(v1::DeleteChainRequest { id }).await?;
                out.deleted("chain", id)
            }
        }
    }
}
