use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderValue, Uri};
use percent_encoding::percent_decode_str;
use url::{Position, Url};

use super::MASK;
use crate::error::Invalid;

const MAX_URL_BYTES: usize = 2048;

/// An `http` or `https` URL, with any `user:password@` split off. Clones share their contents.
#[derive(Clone, PartialEq, Eq)]
pub struct TargetUrl(Arc<Parts>);

#[derive(PartialEq, Eq)]
struct Parts {
    text: String,
    /// Where the credentials are in `text`, without their `@`.
    credentials: Option<Range<usize>>,
    url: Url,
    host: HeaderValue,
    authorization: Option<HeaderValue>,
}

impl TargetUrl {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        Self::parse_keeping(text, None)
    }

    /// As [`parse`](Self::parse), but `***@` stands for the credentials of `old`. They never follow
    /// a URL to another origin: whoever may edit it could otherwise have them sent to themselves.
    pub fn parse_keeping(text: &str, old: Option<&Self>) -> Result<Self, Invalid> {
        let new = Self::read(text)?;
        if new.credentials() != Some(MASK) {
            return Ok(new);
        }
        let same_origin = old.filter(|old| old.url().origin() == new.url().origin());
        match same_origin.and_then(Self::credentials) {
            Some(kept) => Self::read(&new.with_credentials(kept)),
            None => Err(Invalid::new(
                "has ***@, but no credentials are saved for this scheme, host and port; write \
                 user:password@ in full, or leave it out",
            )),
        }
    }

    fn read(text: &str) -> Result<Self, Invalid> {
        if text.len() > MAX_URL_BYTES {
            return Err(Invalid::new(format!(
                "is {} bytes long; shorten it to {MAX_URL_BYTES}",
                text.len()
            )));
        }
        // The URL standard drops or reinterprets these, so the request would go somewhere other
        // than what reads show.
        if text.chars().any(|c| c.is_control() || c.is_whitespace() || c == '\\') {
            return Err(Invalid::new(
                "has a space, backslash or control character; remove or percent-encode it",
            ));
        }
        let parts = text.split_once("://").filter(|(scheme, _)| {
            scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https")
        });
        let Some((_, rest)) = parts else {
            return Err(Invalid::new("must start with http:// or https://"));
        };
        let authority = rest.split(['/', '?', '#']).next().unwrap_or_default();
        if authority.is_empty() {
            return Err(Invalid::new("has no host; write it as https://example.com/path"));
        }
        let malformed = |reason: &dyn fmt::Display| {
            Invalid::new(format!(
                "is not a valid URL ({reason}); write it as https://example.com/path, and \
                 percent-encode special characters in a password"
            ))
        };
        let mut url = Url::parse(text).map_err(|error| malformed(&error))?;
        if url.port() == Some(0) {
            return Err(Invalid::new("has port 0; use 1 to 65535"));
        }
        if url.fragment().is_some() {
            return Err(Invalid::new("has a #fragment, which is never sent; remove it or use %23"));
        }
        let authorization = basic(&url);
        // These fail only for a URL without a host.
        let _ = (url.set_username(""), url.set_password(None));
        // The HTTP client needs this stricter form.
        url.as_str().parse::<Uri>().map_err(|error| malformed(&error))?;
        let host = &url[Position::BeforeHost..Position::AfterPort];
        let host = HeaderValue::from_str(host).map_err(|error| malformed(&error))?;
        let start = text.len() - rest.len();
        let credentials = authority.rfind('@').filter(|at| *at > 0).map(|at| start..start + at);
        Ok(Self(Arc::new(Parts { text: text.to_owned(), credentials, url, host, authorization })))
    }

    /// The whole URL, credentials included, for storage.
    pub fn expose(&self) -> &str {
        &self.0.text
    }

    /// The URL as it was written, with `***` for its credentials.
    pub fn redacted(&self) -> String {
        self.with_credentials(MASK)
    }

    /// As [`redacted`](Self::redacted), with `/***` for any path and query.
    pub fn concealed(&self) -> String {
        let redacted = self.redacted();
        let host = redacted.find("://").map_or(0, |scheme| scheme + "://".len());
        let path = redacted[host..].find(['/', '?']).map_or(redacted.len(), |path| host + path);
        match redacted.split_at(path) {
            (_, "" | "/") => redacted,
            (origin, _) => format!("{origin}/{MASK}"),
        }
    }

    /// The URL to request, without credentials.
    pub fn url(&self) -> &Url {
        &self.0.url
    }

    /// The header `host`. The scheme's own port is left out.
    pub fn host_header(&self) -> &HeaderValue {
        &self.0.host
    }

    /// The credentials as Basic authentication, marked sensitive.
    pub fn authorization(&self) -> Option<&HeaderValue> {
        self.0.authorization.as_ref()
    }

    fn credentials(&self) -> Option<&str> {
        self.0.text.get(self.0.credentials.clone()?)
    }

    fn with_credentials(&self, replacement: &str) -> String {
        let mut text = self.0.text.clone();
        if let Some(range) = self.0.credentials.clone() {
            text.replace_range(range, replacement);
        }
        text
    }
}

fn basic(url: &Url) -> Option<HeaderValue> {
    if url.username().is_empty() && url.password().is_none() {
        return None;
    }
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let encoded = BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<u8>>());
    let mut value = HeaderValue::try_from(format!("Basic {encoded}")).ok()?;
    value.set_sensitive(true);
    Some(value)
}

impl fmt::Debug for TargetUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TargetUrl").field(&self.concealed()).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_become_basic_authentication_and_show_nowhere() {
        let url = TargetUrl::parse("HTTPS://us%65r:p%40ss@Example.com?to=a@b").unwrap();
        assert_eq!(url.authorization().unwrap(), "Basic dXNlcjpwQHNz");
        assert_eq!(url.url().as_str(), "https://example.com/?to=a@b");
        assert_eq!(url.redacted(), "HTTPS://***@Example.com?to=a@b");
        assert!(!format!("{url:?}").contains("p%40ss"));
    }

    #[test]
    fn a_concealed_url_shows_only_where_it_leads() {
        for (url, shown) in [
            ("https://example.com/", "https://example.com/"),
            ("https://u:p@example.com:1/a/token", "https://***@example.com:1/***"),
            ("http://[::1]?token", "http://[::1]/***"),
        ] {
            assert_eq!(TargetUrl::parse(url).unwrap().concealed(), shown);
        }
    }

    #[test]
    fn the_mask_keeps_credentials_for_the_same_origin_only() {
        let old = TargetUrl::parse("https://u:p@example.com/a").unwrap();
        let new = TargetUrl::parse_keeping("https://***@example.com:443/b", Some(&old)).unwrap();
        assert_eq!(new.expose(), "https://u:p@example.com:443/b");
        for moved in ["https://***@example.org", "http://***@example.com", "https://***@a.test:1"] {
            assert!(TargetUrl::parse_keeping(moved, Some(&old)).is_err(), "{moved}");
        }
        assert!(TargetUrl::parse("https://***@example.com").is_err());
    }

    #[test]
    fn bad_urls_are_refused_without_an_echo() {
        for bad in [
            "",
            "u:hunter2@example.com",
            "ftp://u:hunter2@example.com",
            "http:///u:hunter2@example.com",
            "http://u:hunter2@",
            "http://u:hunter2/@example.com",
            "http://u:hunter2@example.com:0",
            "http://example.com/a\nb",
            "http://example.com\\@example.org",
            "http://example.com/#hunter2",
            "http://{host}/",
            &format!("http://example.com/{}", "a".repeat(2048)),
        ] {
            assert!(!TargetUrl::parse(bad).unwrap_err().to_string().contains("hunter2"), "{bad}");
        }
    }

    #[test]
    fn any_accepted_url_survives_a_read_and_an_update() {
        let mut rng = fastrand::Rng::with_seed(1);
        let parts = ["a", "é", ":", "@", "/", "?", "%40", "1", ".", "[::1]"];
        for _ in 0..5000 {
            let rest: String = (0..rng.usize(1..8)).map(|_| rng.choice(parts).unwrap()).collect();
            let Ok(url) = TargetUrl::parse(&format!("http://{rest}")) else { continue };
            assert_eq!(TargetUrl::parse_keeping(&url.redacted(), Some(&url)).unwrap(), url);
            let shown = Url::parse(&url.redacted()).unwrap();
            assert!(matches!(shown.username(), "" | MASK) && shown.password().is_none(), "{rest}");
        }
    }
}
