use ::url::Url;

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

#[test]
fn a_brokers_host_is_read_as_a_web_host_is_and_has_its_own_port() {
    for (text, host, port) in [
        ("nats://0x7f.1/a", "127.0.0.1", 4222),
        ("tls://[::1]/a", "[::1]", 4222),
        ("amqp://u:1@Example.com:80", "example.com", 80),
        ("amqps://u:1@example.com:", "example.com", 5671),
        ("sqs+https://example.com/1/q", "example.com", 443),
    ] {
        let url = TargetUrl::parse_for(Protocol::ALL, text, None).unwrap();
        assert_eq!((url.url().host_str(), url.port()), (Some(host), port), "{text}");
        assert!(url.authorization().is_none() && TargetUrl::parse(text).is_err());
    }
}

#[test]
fn the_mask_keeps_no_credentials_for_another_protocol() {
    let parse = |text, old| TargetUrl::parse_for(Protocol::ALL, text, old);
    let old = parse("amqp://u:p%2F@example.com:1", None).unwrap();
    let kept = parse("amqp://***@example.com:1/other", Some(&old)).unwrap();
    assert_eq!(kept.login(), Some(("u".into(), "p/".into())));
    assert!(parse("http://***@example.com:1", Some(&old)).is_err());
}
