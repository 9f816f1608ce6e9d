use hookwright_domain::{
    delivery::{Delivery, DeliveryState, Job, Report, Ticket, Verdict},
    id::Serial,
    name::RouteKey,
    time::Timestamp,
};
use sea_orm::ExprTrait;

use crate::db::plus_zero;

super::entity!("queue" (id: i64) {
    bucket: i64,
    project: i64,
    route: i64,
    event: i64,
    nonce: i64,
    replay_of: Option<i64>,
    attempts: i64,
    free_attempts: Option<i64>,
    due_at: i64,
    size: i64,
    position: Option<i64>,
    ordering_key: Option<String>,
});

/// The `due_at` of a delivery that goes as soon as it can, whatever the clock says.
pub(crate) const AT_ONCE: i64 = 0;
/// The `due_at` of one that is parked behind an earlier delivery of its ordering key.
pub(crate) const PARKED: i64 = i64::MAX;

/// A route's rows are in the order of their ids in two indexes. This is its range of `queue_by_time`.
pub(crate) fn going_at_once(route: RouteKey) -> Expr {
    Column::Route.eq(route.0).and(Column::DueAt.eq(AT_ONCE))
}

/// The route's other rows, which are in `queue_waiting`.
pub(crate) fn waiting(route: RouteKey) -> Expr {
    plus_zero(Column::Route).eq(route.0).and(Expr::cust("due_at + 0 > 0"))
}

impl Model {
    /// `position` counts only for a delivery with an ordering key.
    pub(crate) fn new(job: &Job, position: i64) -> Self {
        let ticket = &job.ticket;
        Self {
            id: ticket.id.0.0,
            bucket: ticket.bucket.0,
            project: ticket.project.0,
            route: ticket.route.0,
            event: ticket.event.serial.0,
            nonce: ticket.event.nonce.into(),
            replay_of: super::replay_of(ticket.origin),
            attempts: 0,
            free_attempts: None,
            due_at: AT_ONCE,
            size: job.content.weight() as i64,
            position: job.is_ordered().then_some(position),
            ordering_key: job.is_ordered().then(|| job.content.ordering_key.clone()),
        }
    }

    pub(crate) fn ticket(&self) -> Ticket {
        let numbers = [self.id, self.bucket, self.project, self.route, self.event, self.nonce];
        super::ticket(numbers, self.replay_of)
    }

    /// When it is or was due. One that goes at once has been due since it was made.
    pub(crate) fn due(&self) -> Timestamp {
        if self.due_at == AT_ONCE {
            Serial(self.id).time()
        } else {
            Timestamp::from_millis(self.due_at)
        }
    }

    /// Ends this delivery with no request.
    pub(crate) fn report(&self, verdict: Verdict) -> Report {
        let (attempts, ordered) = (super::count(self.attempts), self.ordering_key.is_some());
        Report { ticket: self.ticket(), attempts, ordered, request: None, is_free: false, verdict }
    }

    pub(crate) fn read(self) -> Delivery {
        Delivery {
            ticket: self.ticket(),
            state: DeliveryState::Pending,
            attempts: super::count(self.attempts),
            next_attempt_at: (self.due_at != PARKED).then(|| self.due()),
            finished_at: None,
            failure: None,
        }
    }
}
