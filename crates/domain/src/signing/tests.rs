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
        (GOOD.replace("whsec", "whpk"), "public key"),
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
    let secrets = [
        Secret::generate(Algorithm::HmacSha256),
        Secret::parse("plain text").unwrap(),
        Secret::generate(Algorithm::Ed25519),
    ];
    for _ in 0..100 {
        let mut body: Vec<u8> = (0..rng.usize(1..200)).map(|_| rng.u8(..)).collect();
        let time = rng.i64(..);
        let header = signature(&secrets, "evt_1", time, &body);
        assert!(secrets.iter().all(|secret| verify(secret, "evt_1", time, &body, &header)));
        assert!(!verify(&Secret::generate(Algorithm::HmacSha256), "evt_1", time, &body, &header));
        assert!(!verify(&secrets[0], "evt_2", time, &body, &header));
        assert!(!verify(&secrets[0], "evt_1", time ^ 1, &body, &header));
        body[0] ^= 1;
        assert!(!verify(&secrets[0], "evt_1", time, &body, &header));
    }
}

#[test]
fn a_generated_secret_signs_the_same_after_storage_and_never_prints() {
    let secret = Secret::generate(Algorithm::HmacSha256);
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

#[test]
fn an_ed25519_key_is_a_seed_alone_or_with_its_public_key() {
    // The first test vector of RFC 8032.
    let seed =
        hex::decode("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60").unwrap();
    let public =
        hex::decode("d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a").unwrap();
    let parse = |key: &[u8]| Secret::parse_new(&format!("whsk_{}", BASE64_STANDARD.encode(key)));
    for key in [seed.clone(), [&*seed, &public].concat()] {
        let expected = format!("whpk_{}", BASE64_STANDARD.encode(&public));
        assert_eq!(parse(&key).unwrap().public_key(), Some(expected));
    }
    assert!(parse(&[&*seed, &seed].concat()).is_err());
}

#[test]
fn a_stored_secret_keeps_its_algorithm_whatever_its_text() {
    let key = Secret::generate(Algorithm::Ed25519);
    for secret in [Secret::parse(key.expose()).unwrap(), key] {
        let stored: Secret = serde_json::from_value(serde_json::json!(secret)).unwrap();
        assert_eq!(signature([&stored], "a", 1, b""), signature([&secret], "a", 1, b""));
    }
}
