//! Names the cause of a request that got no answer.

use std::error::Error;
use std::time::Duration;
use std::{io, iter};

use hookwright_domain::outcome::{Cause, Failure};

const MAX_DETAIL_CHARS: usize = 200;

pub(crate) fn timed_out(timeout: Duration) -> Failure {
    Failure::new(Cause::Timeout, format!("no answer within {timeout:?}"))
}

pub(crate) fn classify(error: reqwest::Error) -> Failure {
    // The path and query of a URL can hold a secret.
    let (connecting, error) = (error.is_connect(), error.without_url());
    let error: &(dyn Error + 'static) = &error;
    if let Some(refusal) = causes(error).find_map(|cause| cause.downcast_ref::<Failure>()) {
        return refusal.clone();
    }
    let is_tls = |cause: &(dyn Error + 'static)| {
        // The TLS stream reports a peer that hangs up during the handshake as a bare I/O error.
        let kind = cause.downcast_ref::<io::Error>().map(io::Error::kind);
        cause.is::<rustls::Error>() || kind == Some(io::ErrorKind::UnexpectedEof)
    };
    let (cause, summary) = match connecting {
        true if causes(error).any(is_tls) => (Cause::Tls, "the TLS handshake failed"),
        true => (Cause::Connect, "could not connect"),
        false if causes(error).any(|cause| cause.is::<rustls::Error>()) => {
            (Cause::Tls, "the TLS connection failed")
        }
        false => (Cause::Transport, "no valid HTTP answer"),
    };
    let root = causes(error).last().map(ToString::to_string).unwrap_or_default();
    let detail: String = root.chars().filter(|c| !c.is_control()).take(MAX_DETAIL_CHARS).collect();
    Failure::new(cause, format!("{summary}: {detail}"))
}

/// The chain of errors. `io::Error::source` skips the error that it wraps, so this steps into it.
fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error), |&error| {
        match error.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
            Some(wrapped) => Some(wrapped as &(dyn Error + 'static)),
            None => error.source(),
        }
    })
}
