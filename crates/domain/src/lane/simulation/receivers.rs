//! A lane against receivers that behave in one fixed way, on simulated time.

use super::*;

const SECOND: Duration = Duration::from_secs(1);

impl World {
    /// A world with every default: of retries, of the breaker and of the streams' health.
    fn with_defaults() -> Self {
        let mut world = Self::new(0);
        world.change_destination(|destination| destination.settings.retry_policy = None);
        for stream in &mut world.streams {
            stream.settings.health_policy = HealthPolicy::default();
        }
        world
    }

    fn add_events(&mut self, index: usize, count: usize) {
        for _ in 0..count {
            let id = self.queue_job(index).ticket.id;
            self.queue.get_mut(&id).unwrap().content = Arc::default();
        }
        self.lane.wake(self.link(index), self.now, self.now);
    }

    fn trip(&mut self, index: usize) {
        let now = self.now;
        self.change_health(index, |health, it| health.review(it, SuccessRate::new(0), 0, now));
    }

    fn state(&self, index: usize) -> StreamState {
        self.streams[index].health.state
    }

    /// Lets `span` pass, with each request answered at once. Returns how many there were.
    fn run(
        &mut self,
        span: Duration,
        mut receiver: impl FnMut(&Dispatch, Timestamp) -> Outcome,
    ) -> usize {
        let (end, mut requests) = (self.now + span, 0);
        loop {
            self.failures.clear();
            self.poll(Pressure::Low, usize::MAX);
            if self.lane.is_quiet() {
                self.now = self.wait.until.map_or(end, |time| time.min(end));
                if self.now == end {
                    return requests;
                }
            }
            for pending in std::mem::take(&mut self.pending) {
                let Pending::Send(dispatch) = pending else {
                    self.pending.push(pending);
                    self.answer();
                    continue;
                };
                let outcome = receiver(&dispatch, self.now);
                self.lane.sent(dispatch, Ok((self.now, outcome)), self.now, 0.0);
                requests += 1;
            }
            self.commit();
            self.write_notes();
            (0..STREAMS).for_each(|index| self.terminate_if_proven(index));
        }
    }
}

fn status(status: u16) -> Outcome {
    if status == 200 { Outcome::default() } else { failure(Cause::HttpStatus, Some(status)) }
}

#[test]
fn a_rate_limited_receiver_gets_most_of_its_rate_and_few_refused_requests() {
    for limit in [1, 5, 50, 1000] {
        let (mut world, mut window) = (World::with_defaults(), (0, 0));
        world.streams[0].settings.health_policy.max_pending = 0;
        let seconds = if limit > 100 { 12 } else { 120 };
        world.add_events(0, limit * seconds);
        let requests = world.run(SECOND * seconds as u32, |_, now| {
            window = (now.seconds(), if window.0 == now.seconds() { window.1 + 1 } else { 1 });
            if window.1 <= limit { status(200) } else { slow_down(1000) }
        });
        let (accepted, refused) = (world.finished, requests - world.finished);
        assert!(accepted * 10 >= limit * seconds * 6, "{accepted} at {limit} a second");
        assert!(refused <= 64 + seconds / 2, "{refused} refused at {limit} a second");
        assert!(world.queue.values().all(|job| job.attempts == job.free_attempts));
        assert_eq!((world.destination.breaker.opened_at, world.ratings.len()), (None, 0));
    }
}

#[test]
fn a_long_pause_outlasts_a_crash_and_ends_with_a_reset() {
    let mut world = World::with_defaults();
    world.add_events(0, 1);
    assert_eq!(world.run(SECOND, |_, _| slow_down(3_600_000)), 1);
    world.add_events(0, 10);
    world.crash();
    assert_eq!(world.run(MINUTE * 30, |_, _| status(200)), 0);
    world.change_destination(|destination| destination.breaker.reset());
    assert_eq!(world.run(SECOND, |_, _| status(200)), 10);
}

#[test]
fn failures_of_ours_cost_nothing_however_long_they_last() {
    let mut world = World::with_defaults();
    world.add_events(0, 100);
    assert!(world.run(MINUTE * 10, |_, _| failure(Cause::Local, None)) > 100);
    assert!(world.queue.values().all(|job| job.attempts == 0));
    assert_eq!((world.destination.breaker.opened_at, world.ratings.len()), (None, 0));
    assert_eq!(world.run(SECOND, |_, _| status(200)), 100);
}

#[test]
fn only_the_destinations_own_failure_terminates_a_stream() {
    for (outcome, end) in [
        (status(500), StreamState::Terminated),
        (failure(Cause::Connect, None), StreamState::Terminated),
        (status(400), StreamState::Error),
        (status(410), StreamState::Error),
        (slow_down(600_000), StreamState::Error),
    ] {
        let mut world = World::with_defaults();
        world.add_events(0, 3);
        world.trip(0);
        world.run(DAY - SECOND, |_, _| outcome.clone());
        assert_eq!((world.state(0), world.finished), (StreamState::Error, 0), "{outcome:?}");
        world.run(SECOND + MINUTE * 2, |_, _| outcome.clone());
        assert_eq!(world.state(0), end, "{outcome:?}");
    }
}

#[test]
fn termination_needs_a_late_failure_on_every_connection() {
    let mut world = World::with_defaults();
    world.trip(0);
    let (mut stream, late) = (world.streams[0].clone(), world.now + DAY);
    stream.connections.extend(world.streams[1].connections.clone());
    let usual = world.destination;
    let disabled = Destination { disabled: Some(String::new()), ..usual.clone() };
    let edited = Destination { updated_at: usual.updated_at + SECOND, ..usual.clone() };
    for (second, is_proof) in [
        ((&usual, Some(late)), true),
        ((&usual, None), false),
        ((&usual, Some(late - SECOND)), false),
        ((&usual, Some(late + DAY)), false),
        ((&disabled, Some(late)), false),
        ((&edited, Some(late)), false),
    ] {
        let health = stream.terminate([(&usual, Some(late)), second], late + MINUTE);
        assert_eq!(health.is_some(), is_proof, "{second:?}");
    }
}

#[test]
fn an_event_that_is_always_refused_does_not_keep_its_stream_in_error() {
    let mut world = World::with_defaults();
    world.add_events(0, 2);
    world.trip(0);
    let is_poison = |job: &Job| job.ticket.id == DeliveryId(Serial(1));
    world.run(MINUTE * 3, |it, _| status(if it.job.iter().any(is_poison) { 400 } else { 200 }));
    assert_eq!((world.state(0), world.finished), (StreamState::Active, 1));
}

#[test]
fn probes_and_other_streams_backlogs_do_not_starve_each_other() {
    let mut world = World::with_defaults();
    world.change_destination(|destination| destination.settings.max_per_second = 1.0);
    world.add_events(1, 1000);
    world.streams[0].settings.health_policy.probe_interval = SECOND / 100;
    world.trip(0);
    let requests = world.run(MINUTE, |it, _| status(if it.stream_probe { 500 } else { 200 }));
    assert!(requests == 60 && (30..=45).contains(&world.finished), "{} went", world.finished);
}
