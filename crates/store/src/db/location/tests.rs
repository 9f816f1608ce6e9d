use std::time::Duration;

use super::*;

fn parse_with(url: &str, variables: &[(&str, &str)]) -> Result<Servers, Invalid> {
    let variable = |name: &str| Some(variables.iter().find(|pair| pair.0 == name)?.1.to_owned());
    Servers::new(Parameters::read(url::split(url)?, variable)?)
}

fn parse(url: &str) -> Servers {
    parse_with(url, &[]).unwrap()
}

#[test]
fn hosts_pair_with_ports_as_in_libpq() {
    for (url, shown) in [
        ("a:1,b,[::1]:3/d", "a:1,b:5432,[::1]:3/d"),
        ("/d?host=a,b&port=7", "a:7,b:7/d"),
        ("ignored:5/x?host=a&dbname=d", "a:5/d"),
        ("ann@/?host=/run/pg", "%2Frun%2Fpg:5432/ann"),
        ("%2Frun%2Fpg:6,b/d", "%2Frun%2Fpg:6,b:5432/d"),
        ("/d?hostaddr=10.0.0.1,10.0.0.2", "10.0.0.1:5432,10.0.0.2:5432/d"),
    ] {
        assert_eq!(parse(url).to_string(), format!("postgres://{shown}"));
    }
}

#[test]
fn the_url_wins_over_variables_which_fill_its_gaps() {
    let variables =
        [("PGHOST", "a,b"), ("PGPORT", "7"), ("PGDATABASE", "d"), ("PGCONNECT_TIMEOUT", "1")];
    let shown = |url| parse_with(url, &variables).unwrap().to_string();
    assert_eq!(shown(""), "postgres://a:7,b:7/d");
    assert_eq!(shown("c/e"), "postgres://c:7/e");
    assert_eq!(parse_with("", &variables).unwrap().connect_timeout, Duration::from_secs(2));
}

#[test]
fn a_url_that_sqlx_reads_means_the_same() {
    use sqlx::{ConnectOptions, postgres::PgConnectOptions};
    for url in [
        "ann:p@ss@db/shop",
        "ann:a%2Fb:c%zz@db:6//shop#note\n",
        "db/shop?user=a@b&password=two+words&ssl-mode=REQUIRE",
        "db/shop?options=-c+a=1&options=-c%20b%3D2&options[c]=x+y",
    ] {
        let theirs: PgConnectOptions = format!("postgres://{url}").parse().unwrap();
        let Host { options, modes } = parse(url).hosts.remove(0);
        assert_eq!(options.get_options(), theirs.get_options());
        assert_eq!(options.ssl_mode(modes[0]).to_url_lossy(), theirs.to_url_lossy());
    }
}

#[test]
fn tls_is_tried_as_libpq_tries_it() {
    for (query, modes) in [
        ("", "[Prefer, Disable]"),
        ("sslmode=allow", "[Disable, Require]"),
        ("ssl=true", "[Require]"),
        ("requiressl=1", "[Require]"),
        ("sslrootcert=system", "[VerifyFull]"),
        ("sslmode=verify-full&sslrootcert=missing&host=/run/pg", "[Disable]"),
    ] {
        assert_eq!(format!("{:?}", parse(&format!("db/d?{query}")).hosts[0].modes), modes);
    }
}

#[test]
fn random_load_balancing_puts_each_host_first_now_and_then() {
    fastrand::seed(1);
    let first = |_| parse("a,b,c/d?load_balance_hosts=random").hosts[0].to_string();
    assert_eq!((0..50).map(first).collect::<std::collections::BTreeSet<_>>().len(), 3);
}

#[test]
fn a_password_with_unencoded_characters_is_never_shown() {
    for start in ["", "123", "abc"] {
        for special in ["/", "?", "#", "@", ":", ",", "%00", "%ff"] {
            let shown = match parse_with(&format!("ann:{start}{special}planted@db/d"), &[]) {
                Ok(servers) => format!("{servers} {:?}", servers.warnings),
                Err(invalid) => invalid.to_string(),
            };
            assert!(!shown.contains("planted"), "{shown}");
        }
    }
}

#[test]
fn no_url_makes_the_parser_panic() {
    let pieces = "a , : / ? & = @ [ ] % %2F é 7 host= port= hostaddr= options[ ::1".split(' ');
    let (pieces, mut rng) = (pieces.collect::<Vec<_>>(), fastrand::Rng::with_seed(1));
    let mut accepted = 0;
    for _ in 0..5000 {
        let url: String = (0..rng.usize(..10)).map(|_| *rng.choice(&pieces).unwrap()).collect();
        if let Ok(servers) = parse_with(&url, &[]) {
            assert!(!servers.hosts.is_empty() && servers.to_string().starts_with("postgres://"));
            accepted += 1;
        }
    }
    assert!((500..4900).contains(&accepted), "{accepted}");
}
