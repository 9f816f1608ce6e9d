//! Secrets, and the signatures of Standard Webhooks 1.0 and Moralis Streams.

use std::fmt;
use std::io::Write;
use std::sync::Arc;

use alloy_primitives::Keccak256;
use base64::engine::{DecodePaddingMode, GeneralPurpose, general_purpose};
use base64::prelude::{BASE64_STANDARD, Engine};
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};

use crate::error::Invalid;

const PREFIX: &str = "whsec_";
const MAX_SECRET_BYTES: usize = 256;
/// Standard Webhooks asks for 24, but its libraries' own examples have fewer.
const MIN_KEY_BYTES: usize = 16;

/// Receivers' libraries take a secret with or without its padding.
const SECRET_BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    general_purpose::PAD
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

/// A signing secret with its prepared key. Clones share both.
#[derive(Clone)]
pub struct Secret(Arc<Prepared>);

struct Prepared {
    text: String,
    key: hmac::Key,
}

impl Secret {
    /// After `whsec_` comes the key in base64. Any other text is its own key.
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        if text.is_empty() || text.len() > MAX_SECRET_BYTES {
            return Err(Invalid::new(format!(
                "is {} bytes long; use 1 to {MAX_SECRET_BYTES}",
                text.len()
            )));
        }
        if text.chars().any(char::is_control) {
            return Err(Invalid::new("has a line break or another control character; remove it"));
        }
        match text.strip_prefix(PREFIX).map(|encoded| SECRET_BASE64.decode(encoded)) {
            None => Ok(Self::new(text.to_owned(), text.as_bytes())),
            Some(Ok(key)) if !key.is_empty() => Ok(Self::new(text.to_owned(), &key)),
            Some(_) => Err(Invalid::new(
                "starts with whsec_ but the rest is not base64; correct it, or leave the secret \
                 empty to get a new one",
            )),
        }
    }

    /// As [`Secret::parse`], for a secret that is not stored yet. It also refuses what was most likely
    /// pasted wrongly, and would sign with a key that the receiver does not expect.
    pub fn parse_new(text: &str) -> Result<Self, Invalid> {
        let (secret, lower) = (Self::parse(text)?, text.to_ascii_lowercase());
        let key = text.strip_prefix(PREFIX).and_then(|encoded| SECRET_BASE64.decode(encoded).ok());
        let before_prefix = lower.split_once(PREFIX).map(|(before, _)| before);
        let problem = match (key, before_prefix) {
            (Some(key), _) if key.len() < MIN_KEY_BYTES => format!(
                "has a key of {} bytes after whsec_, so it may be cut short; use {MIN_KEY_BYTES} \
                 bytes or more, or leave the secret empty to get a new one",
                key.len()
            ),
            (None, Some("")) => "starts with whsec_ in capitals; write that in lower case".into(),
            (None, Some(before)) if before.ends_with([',', ' ', '=', ':', '"', '\'']) => {
                "has text before whsec_; give only whsec_ and the base64 after it".into()
            }
            _ if text.trim() != text => "starts or ends with a space; remove it".into(),
            _ if lower.starts_with("whsk_") || lower.starts_with("whpk_") => {
                "is a key for Ed25519 signatures; use a whsec_ secret, or leave it empty".into()
            }
            _ => return Ok(secret),
        };
        Err(Invalid::new(problem))
    }

    pub fn generate() -> Self {
        let key = random_bytes::<32>();
        Self::new(format!("{PREFIX}{}", BASE64_STANDARD.encode(key)), &key)
    }

    fn new(text: String, key: &[u8]) -> Self {
        Self(Arc::new(Prepared { text, key: hmac::Key::new(hmac::HMAC_SHA256, key) }))
    }

    pub fn expose(&self) -> &str {
        &self.0.text
    }

    fn sign(&self, id: &str, timestamp: i64, body: &[u8]) -> hmac::Tag {
        // Two dots and the longest `i64` fill this exactly, so the write cannot fail.
        let mut middle = [0; 22];
        let mut rest = middle.as_mut_slice();
        let _ = write!(rest, ".{timestamp}.");
        let unused = rest.len();
        let mut mac = hmac::Context::with_key(&self.0.key);
        mac.update(id.as_bytes());
        mac.update(&middle[..middle.len() - unused]);
        mac.update(body);
        mac.sign()
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.expose() == other.expose()
    }
}

impl Eq for Secret {}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(***)")
    }
}

/// The value of `webhook-signature`: one signature for each secret, separated by spaces.
pub fn signature<'a>(
    secrets: impl IntoIterator<Item = &'a Secret>,
    id: &str,
    timestamp: i64,
    body: &[u8],
) -> String {
    // The length of one signature.
    let mut header = String::with_capacity(47);
    for secret in secrets {
        header.push_str(if header.is_empty() { "v1," } else { " v1," });
        BASE64_STANDARD.encode_string(secret.sign(id, timestamp, body), &mut header);
    }
    header
}

/// Whether `header` holds a signature by `secret`. The caller checks the timestamp's age.
pub fn verify(secret: &Secret, id: &str, timestamp: i64, body: &[u8], header: &str) -> bool {
    // Comparing MACs of the two signatures gives ring's constant-time comparison.
    let key = &secret.0.key;
    let expected = hmac::sign(key, secret.sign(id, timestamp, body).as_ref());
    header
        .split(' ')
        .filter_map(|part| BASE64_STANDARD.decode(part.strip_prefix("v1,")?).ok())
        .any(|offered| hmac::verify(key, &offered, expected.as_ref()).is_ok())
}

/// The value of `x-signature`: Keccak-256 of the body followed by the secret's text.
pub fn moralis_signature(secret: &Secret, body: &[u8]) -> String {
    let mut hash = Keccak256::new();
    hash.update(body);
    hash.update(secret.expose());
    format!("0x{}", hex::encode(hash.finalize()))
}

/// Bytes from the operating system's generator, fit for keys.
///
/// # Panics
///
/// If the system has no such generator: going on with guessable keys would be worse.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the operating system provides random bytes");
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_badly_pasted_secret_is_refused_only_when_it_is_new() {
        const GOOD: &str = "whsec_c2l4dGVlbi1ieXRlcy0xNg==";
        for (text, fix) in [
            (format!("v1,{GOOD}"), "give only"),
            (format!("\"{GOOD}\""), "give only"),
            (format!("SECRET={GOOD}"), "give only"),
            (format!(" {GOOD}"), "give only"),
            (GOOD.replace("whsec", "WHSEC"), "lower case"),
            (GOOD.replace("whsec", "whsk"), "Ed25519"),
            ("whsec_AA==".into(), "16 bytes or more"),
            ("plain ".into(), "remove it"),
        ] {
            assert!(Secret::parse(&text).is_ok(), "{text}");
            let problem = Secret::parse_new(&text).unwrap_err().to_string();
            assert!(problem.contains(fix) && !problem.contains("c2l4"), "{text}: {problem}");
        }
        for text in [GOOD, "x", "two words", "my_whsec_thing"] {
            assert!(Secret::parse_new(text).is_ok(), "{text}");
        }
    }

    #[test]
    fn signs_the_standard_webhooks_example() {
        let secret = Secret::parse("whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw").unwrap();
        let (id, body) = ("msg_p5jXN8AQM9LWM0D4loKWxJek", br#"{"test": 2432232314}"#);
        let header = signature([&secret], id, 1614265330, body);
        assert_eq!(header, "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=");
    }

    #[test]
    fn the_moralis_signature_hashes_the_body_then_the_secret() {
        // Keccak-256 of "abc".
        assert_eq!(
            moralis_signature(&Secret::parse("c").unwrap(), b"ab"),
            "0x4e03657aea45a94fc7d47ba826c8d667c0d1e6e33a64a036ec44f58fa12d6c45"
        );
    }

    #[test]
    fn either_secret_of_a_rotation_verifies_and_any_change_does_not() {
        let mut rng = fastrand::Rng::with_seed(1);
        let secrets = [Secret::generate(), Secret::parse("plain text").unwrap()];
        for _ in 0..100 {
            let mut body: Vec<u8> = (0..rng.usize(1..200)).map(|_| rng.u8(..)).collect();
            let time = rng.i64(..);
            let header = signature(&secrets, "evt_1", time, &body);
            assert!(secrets.iter().all(|secret| verify(secret, "evt_1", time, &body, &header)));
            assert!(!verify(&Secret::generate(), "evt_1", time, &body, &header));
            assert!(!verify(&secrets[0], "evt_2", time, &body, &header));
            assert!(!verify(&secrets[0], "evt_1", time ^ 1, &body, &header));
            body[0] ^= 1;
            assert!(!verify(&secrets[0], "evt_1", time, &body, &header));
        }
    }

    #[test]
    fn a_generated_secret_signs_the_same_after_storage_and_never_prints() {
        let secret = Secret::generate();
        let stored = Secret::parse(secret.expose()).unwrap();
        assert_eq!(signature([&secret], "a", 1, b""), signature([&stored], "a", 1, b""));
        assert_eq!(format!("{secret:?}"), "Secret(***)");
    }

    #[test]
    fn unusable_secrets_are_refused() {
        for bad in ["", "whsec_", "whsec_not base64!", "line\n", &"a".repeat(257)] {
            assert!(Secret::parse(bad).is_err(), "{bad}");
        }
    }
}
