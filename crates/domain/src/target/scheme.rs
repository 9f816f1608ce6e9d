//! The URL schemes that Hookwright dials.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Http,
    JetStream,
    RabbitMq,
    Sqs,
    Postgres,
}

impl Protocol {
    pub const OF_DESTINATIONS: &[Self] = &[Self::Http, Self::JetStream, Self::RabbitMq, Self::Sqs];
    pub(super) const ALL: &[Self] =
        &[Self::Http, Self::JetStream, Self::RabbitMq, Self::Sqs, Self::Postgres];

    pub(super) fn example(self) -> &'static str {
        match self {
            Self::Http => "https://example.com/path",
            Self::JetStream => "nats://example.com:4222",
            Self::RabbitMq => "amqp://user:password@example.com/vhost",
            Self::Sqs => "sqs+https://KEY:SECRET@sqs.REGION.amazonaws.com/ACCOUNT/QUEUE",
            Self::Postgres => "postgres://user:password@example.com/database",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Scheme {
    pub name: &'static str,
    pub protocol: Protocol,
    pub is_tls: bool,
    pub port: u16,
}

const SCHEMES: [(&str, Protocol, bool, u16); 10] = [
    ("http", Protocol::Http, false, 80),
    ("https", Protocol::Http, true, 443),
    ("nats", Protocol::JetStream, false, 4222),
    ("tls", Protocol::JetStream, true, 4222),
    ("amqp", Protocol::RabbitMq, false, 5672),
    ("amqps", Protocol::RabbitMq, true, 5671),
    ("sqs+http", Protocol::Sqs, false, 80),
    ("sqs+https", Protocol::Sqs, true, 443),
    ("postgres", Protocol::Postgres, false, 5432),
    ("postgresql", Protocol::Postgres, false, 5432),
];

impl Scheme {
    pub(super) fn of(protocols: &[Protocol]) -> impl Iterator<Item = Self> {
        let all =
            SCHEMES.map(|(name, protocol, is_tls, port)| Self { name, protocol, is_tls, port });
        all.into_iter().filter(|scheme| protocols.contains(&scheme.protocol))
    }

    /// Such as `http:// or https://`.
    pub(super) fn list(protocols: &[Protocol]) -> String {
        let mut names: Vec<_> = Self::of(protocols).map(|it| format!("{}://", it.name)).collect();
        let last = names.pop().unwrap_or_default();
        format!("{} or {last}", names.join(", "))
    }
}
