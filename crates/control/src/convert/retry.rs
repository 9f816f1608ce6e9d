//! Retry policies.

use hookwright_api::v1::{self, retry_policy::Preset};
use hookwright_delivery::wire;
use hookwright_domain::{
    At, Invalid,
    retry::{Backoff, RetryPolicy},
};

pub(crate) fn read(policy: Option<v1::RetryPolicy>) -> Result<Option<RetryPolicy>, Invalid> {
    policy.map(read_set).transpose().at("retry_policy")
}

fn read_set(policy: v1::RetryPolicy) -> Result<RetryPolicy, Invalid> {
    let backoff = super::choice(Backoff::from_code, policy.backoff).at("backoff")?;
    let base = match super::choice(|code| Preset::try_from(code).ok(), policy.preset)
        .at("preset")?
    {
        None | Some(Preset::Unspecified) => {
            RetryPolicy::of(backoff.unwrap_or(Backoff::Exponential))
        }
        Some(Preset::Moralis) if backoff.is_none() && policy.intervals.is_empty() => {
            RetryPolicy::moralis()
        }
        Some(Preset::Moralis) => {
            return Err(Invalid::new("sets `backoff` and `intervals` itself; leave those unset")
                .at("preset"));
        }
    };
    let interval = |(index, value)| super::duration(value).at(format_args!("intervals[{index}]"));
    let intervals =
        policy.intervals.into_iter().enumerate().map(interval).collect::<Result<_, _>>()?;
    base.with(policy.max_retries, intervals, policy.jitter)
}

pub(crate) fn write(policy: &RetryPolicy) -> v1::RetryPolicy {
    v1::RetryPolicy {
        backoff: policy.backoff().code(),
        max_retries: Some(policy.max_retries()),
        intervals: policy.intervals().iter().copied().map(wire::duration).collect(),
        jitter: policy.jitter(),
        preset: 0,
    }
}
