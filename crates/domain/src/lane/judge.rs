//! What the outcome of a request means for its delivery, its destination and its stream.

use std::time::Duration;

use super::{Dispatch, Effect, Lane, Note, Rating, feed::Feed};
use crate::{
    delivery::{Job, Report, Verdict},
    outcome::{Cause, Failure, Outcome},
    retry::RetryPolicy,
    time::Timestamp,
};

const GONE: Option<u16> = Some(410);
/// A retry that is due within this would be late if its record waited for others.
const SOON: Duration = Duration::from_millis(50);

impl Lane {
    /// A request ended at `now`. `result` holds its start and outcome, or why it could not be made.
    /// `chance` is a random number from 0 to 1, for jitter.
    pub fn sent(
        &mut self,
        dispatch: Dispatch,
        result: Result<(Timestamp, Outcome), Failure>,
        now: Timestamp,
        chance: f64,
    ) {
        let route = dispatch.route.key;
        self.unanswered -= 1;
        self.throttle.in_flight -= 1;
        self.breaker_probe_in_flight &= !dispatch.breaker_probe;
        let outcome = result.as_ref().ok().map(|(_, outcome)| outcome);
        if let Some(outcome) = outcome {
            self.judge_destination(&dispatch, outcome, now);
            if dispatch.stream_probe && outcome.succeeded() {
                let recover = Note::Recover(dispatch.stream.key, dispatch.stream.health.round);
                self.effects.push(Effect::Note(route, recover));
            }
        }
        let rating =
            self.feeds.edit(route, |feed| judge_feed(feed, &dispatch, outcome, now)).flatten();

        let Some(job) = &dispatch.job else { return };
        let report = match result {
            Err(failure) => Report::new(job, None, Verdict::Dead(failure)),
            Ok(request) => {
                let verdict = self.verdict(job, dispatch.stream.is_evm(), &request.1, now, chance);
                Report::new(job, Some(request), verdict)
            }
        };
        self.throttle.unrecorded += 1;
        let urgent = job.is_ordered()
            || matches!(report.verdict, Verdict::Retry(due) if due < now + SOON)
            || rating
                .is_some_and(|rating| dispatch.stream.settings.health_policy.too_low(rating.rate))
            || self.throttle.needs_records(&self.destination.settings);
        self.effects.push(Effect::Record { report: Box::new(report), rating, urgent });
    }

    fn judge_destination(&mut self, dispatch: &Dispatch, outcome: &Outcome, now: Timestamp) {
        let (route, settings, before) =
            (dispatch.route.key, &self.destination.settings, self.breaker.state());
        let was_stopped = self.is_stopped();
        match &outcome.failure {
            None => {
                self.breaker.succeed();
                if before.opened_at.is_some() {
                    self.throttle.ramp_up();
                }
                self.throttle.succeed(outcome.latency, now);
            }
            // A 410 from a URL that has been replaced since says nothing about the new one.
            Some(_) if outcome.status == GONE => {
                let current = self
                    .destination
                    .endpoint
                    .as_ref()
                    .is_some_and(|e| e.url == dispatch.endpoint.url);
                if current && !self.gone && self.destination.disabled.is_none() {
                    self.gone = true;
                    self.effects.push(Effect::Note(route, Note::Gone));
                }
            }
            Some(failure) => {
                let delivery = dispatch.job.as_ref().map(|job| job.ticket.id);
                self.breaker.fail(settings.breaker, delivery, dispatch.breaker_probe, now);
                if failure.cause == Cause::Timeout {
                    self.throttle.time_out(settings);
                }
            }
        }
        if self.breaker.state() != before {
            self.effects.push(Effect::Note(route, Note::Breaker(self.breaker.state())));
        }
        if self.is_stopped() && !was_stopped {
            self.feeds.edit_all(Feed::evict);
        }
    }

    fn verdict(
        &self,
        job: &Job,
        evm: bool,
        outcome: &Outcome,
        now: Timestamp,
        chance: f64,
    ) -> Verdict {
        let Some(failure) = &outcome.failure else { return Verdict::Succeeded };
        if outcome.status == GONE {
            // The destination is being disabled, and holds its work, whatever retries are left.
            return Verdict::Retry(job.due_at);
        }
        let delay =
            |policy: &RetryPolicy| policy.delay(job.attempts + 1, outcome.retry_after, chance);
        let delay = match job.content.retry_policy.as_ref().or(self
            .destination
            .settings
            .retry_policy
            .as_ref())
        {
            Some(policy) => delay(policy),
            None if evm => delay(&RetryPolicy::moralis()),
            None => delay(&RetryPolicy::default()),
        };
        // `now` is rounded down, and a retry is never early.
        let rounding = Duration::from_millis(1);
        delay.map_or_else(
            || Verdict::Dead(failure.clone()),
            |delay| Verdict::Retry(now + delay + rounding),
        )
    }
}

/// Moves the probe time and the success rate, and returns the rate if it changed.
fn judge_feed(
    feed: &mut Feed,
    dispatch: &Dispatch,
    outcome: Option<&Outcome>,
    now: Timestamp,
) -> Option<Rating> {
    let (policy, health) = (feed.policy(), &feed.stream.health);
    if dispatch.stream_probe {
        feed.next_probe = Some(match outcome {
            _ if health.round != dispatch.stream.health.round => health.first_probe_time(policy),
            Some(_) => now + policy.probe_interval,
            None => now,
        });
    }
    let (job, round) = (dispatch.job.as_ref()?, health.round);
    let rate = feed.rate.after(outcome?.succeeded());
    if rate == feed.rate {
        return None;
    }
    let wanted_review = feed.wants_review();
    feed.rate = rate;
    if feed.wants_review() && !wanted_review {
        feed.tripped_by = Some(job.ticket.id);
    }
    Some(Rating { round, rate })
}
