//! Quotas.

use hookwright_api::v1;
use hookwright_delivery::wire;
use hookwright_domain::{At, Invalid, quota::Quota};

fn unless_zero<T: Default + PartialEq>(value: T) -> Option<T> {
    (value != T::default()).then_some(value)
}

pub(crate) fn read(given: Option<v1::Quota>) -> Result<Quota, Invalid> {
    let given = given.unwrap_or_default();
    let retention = given.retention.map(super::duration).transpose().at("retention")?;
    let quota = Quota {
        events_per_second: unless_zero(given.max_events_per_second),
        pending: unless_zero(given.max_pending),
        endpoints: unless_zero(given.max_endpoints),
        retention: retention.and_then(unless_zero),
    };
    quota.checked()
}

pub(crate) fn write(quota: Quota) -> Option<v1::Quota> {
    (!quota.is_unset()).then(|| v1::Quota {
        max_events_per_second: quota.events_per_second.unwrap_or(0.0),
        max_pending: quota.pending.unwrap_or(0),
        max_endpoints: quota.endpoints.unwrap_or(0),
        retention: quota.retention.map(wire::duration),
    })
}
