use hookwright_domain::{
    delivery::{Delivery, DeliveryState, Report, Verdict},
    time::Timestamp,
};

super::entity!("deliveries" (project: i64, state: i64, id: i64) {
    bucket: i64,
    route: i64,
    event: i64,
    nonce: i64,
    replay_of: Option<i64>,
    attempts: i64,
    finished_at: i64,
    cause: Option<i64>,
    dead_letter: Option<i64>,
    error: Option<String>,
});

impl Model {
    pub(crate) fn new(report: &Report, finished_at: Timestamp) -> Self {
        let (ticket, failure) = (&report.ticket, report.verdict.failure());
        let cause = failure.map(|failure| failure.cause.code().into());
        Self {
            project: ticket.project.0,
            state: report.verdict.state().code().into(),
            id: ticket.id.0.0,
            bucket: ticket.bucket.0,
            route: ticket.route.0,
            event: ticket.event.serial.0,
            nonce: ticket.event.nonce.into(),
            replay_of: super::replay_of(ticket.origin),
            attempts: report.attempts_after().into(),
            finished_at: finished_at.millis(),
            cause,
            dead_letter: cause.filter(|_| matches!(report.verdict, Verdict::Dead(_))),
            error: failure.map(|failure| failure.message.clone()),
        }
    }

    pub(crate) fn read(self) -> crate::Result<Delivery> {
        Ok(Delivery {
            ticket: super::ticket(
                [self.id, self.bucket, self.project, self.route, self.event, self.nonce],
                self.replay_of,
            ),
            state: super::decode(DeliveryState::from_code, self.state)?,
            attempts: super::count(self.attempts),
            next_attempt_at: None,
            finished_at: Some(Timestamp::from_millis(self.finished_at)),
            failure: super::failure(self.cause, self.error)?,
        })
    }
}
