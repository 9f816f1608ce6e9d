//! The flags that turn traces on.

use hookwright_delivery::trace::Collector;
use hookwright_domain::{network::NetworkPolicy, target::TargetUrl};
use hookwright_net::{Client, ClientOptions};
use ipnet::{Ipv4Net, Ipv6Net};

use crate::exit::bad_input;

const PATH: &str = "/v1/traces";

#[derive(Clone, clap::Args)]
#[group(skip)]
pub struct Options {
    /// Send traces to this OTLP/HTTP collector, such as http://127.0.0.1:4318
    #[arg(
        long,
        env = "HOOKWRIGHT_OTLP_ENDPOINT",
        hide_env_values = true,
        value_name = "URL",
        help_heading = "Observability"
    )]
    otlp_endpoint: Option<String>,
    /// The share of events without a traceparent that are traced, from 0 to 1 [default: 1]
    #[arg(
        long,
        env = "HOOKWRIGHT_OTLP_SAMPLE_RATIO",
        value_name = "RATIO",
        value_parser = ratio,
        requires = "otlp_endpoint",
        help_heading = "Observability"
    )]
    otlp_sample_ratio: Option<f64>,
}

fn ratio(text: &str) -> Result<f64, &'static str> {
    let ratio = text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio));
    ratio.ok_or("use a number from 0 to 1, such as 0.05")
}

impl Options {
    /// The operator names the collector, so it is reached directly, wherever it is. Of `outbound`
    /// only the certificates apply.
    pub fn collector(&self, outbound: ClientOptions) -> anyhow::Result<Option<Collector>> {
        let Some(endpoint) = &self.otlp_endpoint else { return Ok(None) };
        let parse = |text: &str| {
            TargetUrl::parse(text)
                .map_err(|invalid| bad_input(format!("--otlp-endpoint {invalid}")))
        };
        let mut url = parse(endpoint)?;
        if !url.url().path().ends_with(PATH) {
            let (base, query) = endpoint.split_at(endpoint.find('?').unwrap_or(endpoint.len()));
            url = parse(&format!("{}{PATH}{query}", base.trim_end_matches('/')))?;
        }
        let network =
            NetworkPolicy::new(vec![Ipv4Net::default().into(), Ipv6Net::default().into()]);
        let client = Client::new(ClientOptions { network, proxy: None, ..outbound })?;
        Ok(Some(Collector { client, url, sample_ratio: self.otlp_sample_ratio.unwrap_or(1.0) }))
    }
}
