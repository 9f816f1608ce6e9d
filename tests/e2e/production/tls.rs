use hookwright_harness::*;
use tonic::transport::{self, Certificate, ClientTlsConfig};

use crate::support::*;

on_sqlite!(
    tls_serves_only_clients_that_speak_it,
    mutual_tls_serves_only_certified_clients,
    a_key_that_is_not_the_certificates_stops_the_start,
);

fn with_tls(database: &Database, certificate: &Identity, key: &Identity) -> ServerBuilder {
    Server::builder(database).flags(&[
        "--tls-cert",
        certificate.certificate.path(),
        "--tls-key",
        key.key.path(),
    ])
}

fn client(server: &Server, trusted: &Authority, identity: Option<Identity>) -> Api {
    let mut tls =
        ClientTlsConfig::new().ca_certificate(Certificate::from_pem(&trusted.certificate.text));
    if let Some(identity) = identity {
        tls = tls
            .identity(transport::Identity::from_pem(identity.certificate.text, identity.key.text));
    }
    Api::over_tls(&format!("https://{}", server.address()), tls)
}

async fn tls_serves_only_clients_that_speak_it(database: Database) {
    let authority = Authority::generate();
    let identity = authority.issue("127.0.0.1");
    let server = with_tls(&database, &identity, &identity).start().await;
    let _silent = tokio::net::TcpStream::connect(server.address()).await.unwrap();

    assert!(list_destinations(&server).await.is_err(), "plain text");
    assert!(list_destinations(&client(&server, &Authority::generate(), None)).await.is_err());
    let secure = client(&server, &authority, None);
    assert!(first_attempt(&secure, "shop", &Receiver::start().await.url()).await.succeeded);
}

async fn mutual_tls_serves_only_certified_clients(database: Database) {
    let (ours, clients) = (Authority::generate(), Authority::generate());
    let identity = ours.issue("127.0.0.1");
    let builder = with_tls(&database, &identity, &identity);
    let server = builder.flags(&["--tls-client-ca", clients.certificate.path()]).start().await;

    assert!(list_destinations(&client(&server, &ours, None)).await.is_err());
    assert!(list_destinations(&client(&server, &ours, Some(ours.issue("billing")))).await.is_err());
    list_destinations(&client(&server, &ours, Some(clients.issue("billing")))).await.answer();
}

async fn a_key_that_is_not_the_certificates_stops_the_start(database: Database) {
    let authority = Authority::generate();
    let message =
        with_tls(&database, &authority.issue("a.test"), &authority.issue("b.test")).refusal().await;
    assert!(message.contains("--tls-"), "{message}");
}
