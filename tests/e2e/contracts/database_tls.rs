//! libpq's parameters for TLS.

use std::fs;

use tokio::process::Command;

use super::*;

on_own_postgres!(
    the_server_s_certificate_is_checked_as_sslmode_says,
    allow_and_prefer_use_what_the_server_accepts,
    a_client_certificate_logs_in_unless_its_key_is_encrypted,
);

const NAME: &str = "db.invalid";

/// Turns TLS on with a certificate for [`NAME`], and lets the user `ann` in by the line `rule`.
async fn secure(postgres: &Postgres, authority: &Authority, rule: &str) {
    let identity = authority.issue(NAME);
    postgres.write_file("server.crt", &identity.certificate.text);
    postgres.write_file("server.key", &identity.key.text);
    postgres.write_file("clients.crt", &authority.certificate.text);
    postgres.database().execute("CREATE ROLE ann LOGIN SUPERUSER").await;
    postgres.reload_with("ssl_ca_file", "clients.crt").await;
    postgres.reload_with("ssl", "on").await;
    postgres.allow(rule).await;
}

/// The host's name is never looked up, because `hostaddr` is given.
fn url(postgres: &Postgres, host: &str, query: &str) -> String {
    let port = postgres.address().port();
    format!("postgres://ann@{host}:{port}/postgres?hostaddr=127.0.0.1&{query}")
}

/// Starts the server, and says whether its connections use TLS.
async fn uses_tls(postgres: &Postgres, builder: ServerBuilder) -> bool {
    let count = async |which: &str| {
        let sessions = "pg_stat_activity JOIN pg_stat_ssl USING (pid) WHERE usename = 'ann'";
        postgres.database().number(&format!("SELECT count(*) FROM {sessions} AND {which}")).await
    };
    until("earlier sessions to end", async || count("true").await == 0).await;
    let mut server = builder.start().await;
    let (with, without) = (count("ssl").await > 0, count("NOT ssl").await > 0);
    assert_ne!(with, without);
    assert!(server.terminate().await.success());
    with
}

async fn the_server_s_certificate_is_checked_as_sslmode_says(postgres: Postgres) {
    let (right, wrong, database) =
        (Authority::generate(), Authority::generate(), postgres.database());
    secure(&postgres, &right, "host all ann all trust").await;
    let (right_file, wrong_file) = (right.certificate.path(), wrong.certificate.path());
    for (host, mode, roots, refusal) in [
        (NAME, "verify-full", right_file, None),
        ("other.invalid", "verify-full", right_file, Some("not valid for name")),
        ("other.invalid", "verify-ca", right_file, None),
        (NAME, "verify-ca", wrong_file, Some("UnknownIssuer")),
        (NAME, "verify-full", "system", Some("UnknownIssuer")),
        // With a file of authorities, `require` checks as `verify-ca` does.
        ("other.invalid", "require", right_file, None),
        (NAME, "require", wrong_file, Some("UnknownIssuer")),
        (NAME, "require", "", None),
    ] {
        let query = format!("sslmode={mode}&sslrootcert={roots}");
        let builder = server_for(&database, &url(&postgres, host, &query));
        match refusal {
            None => assert!(uses_tls(&postgres, builder).await, "{query}"),
            Some(says) => assert!(builder.refusal().await.contains(says), "{query}"),
        }
    }

    let require = || server_for(&database, &url(&postgres, NAME, "")).env("PGSSLMODE", "require");
    assert!(require().env("PGSSLROOTCERT", wrong_file).refusal().await.contains("UnknownIssuer"));
    let defaults = database.folder().join(".postgresql");
    fs::create_dir(&defaults).unwrap();
    fs::copy(wrong_file, defaults.join("root.crt")).unwrap();
    assert!(require().refusal().await.contains("UnknownIssuer"));
    assert!(uses_tls(&postgres, require().env("PGSSLROOTCERT", &right.certificate.text)).await);
}

async fn allow_and_prefer_use_what_the_server_accepts(postgres: Postgres) {
    let database = postgres.database();
    secure(&postgres, &Authority::generate(), "host all ann all trust").await;
    let with =
        |mode: &str| server_for(&database, &url(&postgres, NAME, &format!("sslmode={mode}")));
    assert!(uses_tls(&postgres, with("prefer")).await);
    assert!(!uses_tls(&postgres, with("allow")).await);

    postgres.allow("hostssl all ann all trust").await;
    assert!(uses_tls(&postgres, with("allow")).await);
    assert!(with("disable").refusal().await.contains("no pg_hba.conf entry"));

    postgres.allow("hostnossl all ann all trust").await;
    assert!(!uses_tls(&postgres, with("prefer")).await);
    assert!(with("require").refusal().await.contains("no pg_hba.conf entry"));
}

async fn a_client_certificate_logs_in_unless_its_key_is_encrypted(postgres: Postgres) {
    let (authority, database) = (Authority::generate(), postgres.database());
    secure(&postgres, &authority, "hostssl all ann all trust clientcert=verify-ca").await;
    let with = |query: &str| server_for(&database, &url(&postgres, NAME, query));
    assert!(with("sslmode=require").refusal().await.contains("valid client certificate"));

    let Identity { certificate, key } = authority.issue("ann");
    let with_key = |key: &str| {
        with(&format!("sslcert={}&sslkey={key}&sslpassword=planted", certificate.path()))
    };
    assert!(uses_tls(&postgres, with_key(key.path())).await);

    let encrypted = database.folder().join("encrypted.key");
    let mut openssl = Command::new("openssl");
    openssl.args(["pkey", "-aes256", "-passout", "pass:planted", "-in", key.path(), "-out"]);
    stdout_of(openssl.arg(&encrypted)).await;
    let message = with_key(encrypted.to_str().unwrap()).refusal().await;
    assert!(message.contains("sslkey, which is encrypted, and sslpassword is not"), "{message}");
    assert!(message.contains("openssl pkey") && !message.contains("planted"), "{message}");
}
