//! The clients for webhooks, one for each level of trust.

use hookwright_domain::{name::StreamKey, network::NetworkPolicy};

use crate::{Client, ClientError, ClientOptions};

/// Where their policies differ they share no connections, so a customer's request cannot take one that only the sender may open.
#[derive(Clone)]
pub struct Clients {
    /// For the sender's own destinations and chain nodes.
    pub own: Client,
    customers: Client,
}

impl Clients {
    pub fn new(options: ClientOptions, for_customers: NetworkPolicy) -> Result<Self, ClientError> {
        let is_same = for_customers == options.network;
        let own = Client::new(options.clone())?;
        let customers = match is_same {
            true => own.clone(),
            false => Client::new(ClientOptions { network: for_customers, ..options })?,
        };
        Ok(Self { own, customers })
    }

    /// The client for a destination with this `owner`.
    pub fn of(&self, owner: Option<StreamKey>) -> &Client {
        if owner.is_some() { &self.customers } else { &self.own }
    }
}
