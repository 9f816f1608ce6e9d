//! Splits a libpq URL into named parameters. It is no ordinary URL: it may have several hosts, or a
//! user and no host.
//!
//! Where libpq and the URL standard disagree, the standard applies, as it does in sqlx: the last `@`
//! ends the password, `+` in the query is a space, and a `#fragment` is dropped.

use hookwright_domain::Invalid;
use percent_encoding::percent_decode_str;

/// `text` is what follows `postgres://`. Of two parameters with one name, the later applies.
pub(super) fn split(text: &str) -> Result<Vec<(String, String)>, Invalid> {
    // A URL that was read from a file often ends in a line break.
    let text = text.trim_end().replace(['\t', '\r', '\n'], "");
    let (text, _fragment) = cut(&text, '#');
    let (text, query) = cut(text, '?');
    let (authority, path) = cut(text, '/');
    let (credentials, addresses) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = cut(credentials, ':');
    let (hosts, ports): (Vec<_>, Vec<_>) = addresses.split(',').map(host_and_port).unzip();

    let mut parameters = Vec::new();
    for (name, value) in [
        ("user", user),
        ("password", password),
        ("host", &hosts.join(",")),
        ("port", &ports.join(",")),
        ("dbname", path.trim_start_matches('/')),
    ] {
        parameters.push((name.to_owned(), decode(value)?));
    }
    for pair in query.replace('+', " ").split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = cut(pair, '=');
        parameters.push((decode(name)?, decode(value)?));
    }
    Ok(parameters)
}

fn cut(text: &str, separator: char) -> (&str, &str) {
    text.split_once(separator).unwrap_or((text, ""))
}

fn host_and_port(address: &str) -> (&str, &str) {
    match address.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((ipv6, rest)) => (ipv6, rest.strip_prefix(':').unwrap_or(rest)),
        None => cut(address, ':'),
    }
}

fn decode(text: &str) -> Result<String, Invalid> {
    let decoded = percent_decode_str(text).decode_utf8().ok();
    let decoded = decoded.filter(|decoded| !decoded.contains('\0'));
    decoded.map(String::from).ok_or_else(|| {
        Invalid::new("has a percent code that is NUL or not UTF-8; write a percent sign as %25")
    })
}
