//! libpq's parameters and variables, apart from those for TLS and for several hosts.

use std::{fs, os::unix::fs::PermissionsExt};

use super::*;

on_postgres!(
    options_and_the_application_s_name_reach_the_server,
    a_parameter_without_effect_is_named_and_its_value_is_not,
);
on_own_postgres!(a_password_is_found_where_libpq_finds_it_and_never_shown);
on_sqlite!(what_cannot_be_met_is_refused_by_name);

async fn sessions_named(database: &Database, name: &str) -> i64 {
    let mine = format!("datname = current_database() AND application_name = '{name}'");
    database.number(&format!("SELECT count(*) FROM pg_stat_activity WHERE {mine}")).await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs PostgreSQL"]
async fn a_socket_s_folder_is_named_in_any_of_libpq_s_ways() {
    let sockets = tempfile::tempdir().unwrap();
    fs::set_permissions(&sockets, PermissionsExt::from_mode(0o777)).unwrap();
    let folder = sockets.path().to_str().unwrap();
    let postgres = Postgres::start(&[&format!("unix_socket_directories={folder}")]).await;
    let (database, port) = (postgres.database(), postgres.address().port().to_string());

    let plain = |url: String| server_for(&database, &url);
    let encoded = folder.replace('/', "%2F");
    for builder in [
        // TLS does not apply to a socket.
        plain(format!("postgres://postgres@/postgres?host={folder}&port={port}&sslmode=require")),
        plain(format!("postgresql://postgres@{encoded}:{port}")),
        plain(format!("postgres://postgres@:{port}")).env("PGHOST", folder),
        plain(format!("postgres://?user=postgres&host={folder}/missing,{folder}"))
            .env("PGPORT", &port),
    ] {
        let mut server = builder.start().await;
        let local = "SELECT count(*) FROM pg_stat_activity WHERE client_port = -1";
        assert!(database.number(local).await > 0);
        assert!(server.logs().contains(&format!("{encoded}:{port}/postgres")), "{}", server.logs());
        assert!(server.terminate().await.success());
    }
}

async fn options_and_the_application_s_name_reach_the_server(database: Database) {
    database.execute("CREATE SCHEMA from_url; CREATE SCHEMA from_variable").await;
    let query = "options=-c%20search_path%3Dfrom_url&application_name=mine";
    let from_url = server_for(&database, &format!("{}?{query}", database.url()));
    let from_variables = Server::builder(&database).env("PGAPPNAME", "theirs");
    for (builder, schema, name) in [
        (from_url.env("PGAPPNAME", "theirs"), "from_url", "mine"),
        (
            from_variables.env("PGOPTIONS", "-c search_path=from_variable"),
            "from_variable",
            "theirs",
        ),
    ] {
        let server = builder.start().await;
        publish_and_receive(&server, &open_shop(&server).await).await;
        assert_eq!(database.number(&format!("SELECT count(*) FROM {schema}.events")).await, 1);
        assert!(sessions_named(&database, name).await > 0);
    }
    assert_eq!(sessions_named(&database, "hookwright").await, 0);
}

async fn a_parameter_without_effect_is_named_and_its_value_is_not(database: Database) {
    let query =
        "sslpassword=planted&keepalives=1&sslrootcert=planted&pasword=planted&gssencmode=disable";
    let url = format!("{}?{query}", database.url());
    let server = server_for(&database, &url).flags(&["--log", "debug"]).start().await;
    let keys = hookwright(&["keys", "list", "--database", &url]).output().await.unwrap();
    assert!(keys.status.success());

    for output in [server.logs(), String::from_utf8(keys.stderr).unwrap()] {
        for name in ["sslpassword", "keepalives", "sslrootcert", "pasword"] {
            assert!(output.contains(&format!("has {name}, which has no effect")), "{output}");
        }
        assert!(!output.contains("planted") && !output.contains("gssencmode"), "{output}");
    }
}

async fn a_password_is_found_where_libpq_finds_it_and_never_shown(postgres: Postgres) {
    let (database, address) = (postgres.database(), postgres.address());
    database.execute("CREATE ROLE ann LOGIN SUPERUSER PASSWORD 'planted@1'").await;
    postgres.allow("host all ann all scram-sha-256").await;
    let (closed, file) = (Port::reserve(), database.folder().join("passwords"));
    let lines = format!(
        "planted-on-a-malformed-line\n127.0.0.1:{}:*:ann:planted-wrong\n127.0.0.1:{}:postgres:ann:planted@1\n",
        closed.number(),
        address.port()
    );
    fs::write(&file, lines).unwrap();
    fs::set_permissions(&file, PermissionsExt::from_mode(0o600)).unwrap();

    let with = |credentials: &str, query: &str| {
        let url =
            format!("postgres://{credentials}@{},{address}/postgres?{query}", closed.address());
        server_for(&database, &url).flags(&["--log", "debug"])
    };
    for builder in [
        with("ann:planted%401", "").env("PGPASSWORD", "planted-wrong"),
        with("ann:planted@1", ""),
        with("ann", "password=planted%401"),
        with("", "").env("PGUSER", "ann").env("PGPASSWORD", "planted@1"),
        with("ann", "").env("PGPASSFILE", file.to_str().unwrap()),
    ] {
        let mut server = builder.start().await;
        assert!(server.terminate().await.success());
        assert!(!server.logs().contains("planted"), "{}", server.logs());
    }
    let message = with("ann:planted-wrong", "").refusal().await;
    assert!(message.contains("password authentication failed"), "{message}");
    assert!(!message.contains("planted"), "{message}");
}

async fn what_cannot_be_met_is_refused_by_name(database: Database) {
    let untouched = TcpServer::answering("").await;
    let url = format!("postgres://ann:planted@{}/shop", untouched.address());
    for (query, says) in [
        ("target_session_attrs=standby", "target_session_attrs, which must be read-write"),
        ("channel_binding=require", "channel_binding, which is not supported; remove it"),
        ("gssencmode=require", "gssencmode, which is not supported"),
        ("require_auth=scram-sha-256", "require_auth, which is not supported"),
        ("sslcrl=planted", "sslcrl, which is not supported"),
        ("ssl_min_protocol_version=TLSv1.3", "set it on the server"),
        ("service=planted", "service, which is not supported"),
        ("passfile=planted", "PGPASSFILE"),
        ("sslmode=planted", "sslmode, which must be disable"),
        ("sslmode=require&sslrootcert=system", "sslmode, which must be verify-full"),
        ("sslmode=verify-full&sslrootcert=planted", "sslrootcert, which cannot be read"),
        ("sslkey=planted", "give sslcert"),
        ("connect_timeout=planted", "connect_timeout, which must be whole seconds"),
        ("port=1,2", "port, which must be one port, or list one for each host"),
        ("port=planted", "port, which must be from 1 to 65535"),
        ("hostaddr=planted", "hostaddr, which must be an IP address"),
        ("password=planted%00", "NUL"),
    ] {
        let message = server_for(&database, &format!("{url}?{query}")).refusal().await;
        assert!(message.contains(says) && !message.contains("planted"), "{query}: {message}");
    }
    let message = server_for(&database, &url).env("PGCHANNELBINDING", "require").refusal().await;
    assert!(message.contains("takes channel_binding from PGCHANNELBINDING"), "{message}");
    assert_eq!(untouched.connections(), 0);
}
