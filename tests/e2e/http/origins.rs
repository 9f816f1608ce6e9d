//! Web pages as callers, and gRPC-Web.

use base64::{Engine, prelude::BASE64_STANDARD};
use hookwright_harness::*;
use prost::Message;

use super::*;
use crate::{dashboard::chromium::Chromium, support::*};

on_sqlite!(only_listed_origins_reach_a_server_without_keys, grpc_web_is_served_in_both_encodings);
on_sqlite!(ignore = "needs Chromium", a_page_in_a_browser_calls_only_from_a_listed_origin);

const APP: &str = "https://app.example";
const CREATE: &str = "POST /hookwright.v1.StreamService/CreateStream";

fn framed(id: &str) -> Vec<u8> {
    let request = v1::CreateStreamRequest { stream: Some(stream(id, &[])), ..Default::default() };
    [&[0][..], &(request.encoded_len() as u32).to_be_bytes(), &request.encode_to_vec()].concat()
}

async fn only_listed_origins_reach_a_server_without_keys(database: Database) {
    let server = Server::with_flags(
        &database,
        &["--allow-origin", "https://APP.example:443/,http://other.example"],
    )
    .await;
    let (http, own) = (Http::new(&server, None), server.url());
    let rebound = format!("evil.example:{}", server.address().port());
    let cases: [(&[(&str, &str)], _); 9] = [
        (&[], true),
        (&[("origin", &own), ("sec-fetch-site", "same-origin")], true),
        (&[("origin", APP), ("sec-fetch-site", "cross-site")], true),
        (&[("origin", "https://evil.example")], false),
        (&[("origin", "http://127.0.0.1:1")], false),
        (&[("origin", "null")], false),
        (&[("sec-fetch-site", "same-site")], false),
        (&[("host", &rebound)], false),
        (&[("host", &rebound), ("origin", &format!("http://{rebound}"))], false),
    ];
    for (n, (headers, is_allowed)) in cases.into_iter().enumerate() {
        let web = http
            .request(CREATE)
            .header("content-type", "application/grpc-web")
            .body(framed(&format!("web-{n}")));
        let form = http.request("POST /v1/streams").header("content-type", "text/plain").body("{}");
        for request in [http.request("GET /v1/streams"), form, web] {
            let request = headers
                .iter()
                .fold(request, |request, (name, value)| request.header(*name, *value));
            let response = request.send().await.unwrap();
            assert_eq!(response.status(), if is_allowed { 200 } else { 403 }, "{headers:?}");
            let readable = response.headers().get("access-control-allow-origin");
            assert_eq!(readable.is_some(), headers.contains(&("origin", APP)), "{headers:?}");
        }
    }
    assert_eq!(
        http.ok("GET /v1/streams", "").await["streams"].as_array().unwrap().len(),
        1 + 3 * 2
    );
    let wild = Server::builder(&database).flags(&["--allow-origin", "*"]).refusal().await;
    assert!(wild.contains("--allow-origin"), "{wild}");
}

async fn grpc_web_is_served_in_both_encodings(database: Database) {
    let key = database.create_key("default", "admin").await;
    let server = Server::builder(&database).key(&key).flags(&["--allow-origin", APP]).start().await;
    let (http, nobody) = (Http::new(&server, Some(&key)), Http::new(&server, None));
    for (origin, is_listed) in [(APP, true), ("https://evil.example", false)] {
        let preflight = nobody.request(&CREATE.replace("POST", "OPTIONS")).header("origin", origin);
        let preflight = preflight.header("access-control-request-method", "POST");
        let answer = preflight
            .header("access-control-request-headers", "authorization,x-grpc-web")
            .send()
            .await
            .unwrap();
        assert_eq!(
            answer.headers().get("access-control-allow-origin").is_some_and(|own| own == origin),
            is_listed
        );
        assert_eq!(answer.headers()["access-control-allow-headers"], "authorization,x-grpc-web");
    }

    let binary = |http: &Http| {
        http.request(CREATE)
            .header("content-type", "application/grpc-web+proto")
            .header("origin", APP)
    };
    let refused = binary(&nobody).body(framed("one")).send().await.unwrap();
    assert_eq!(refused.headers()["grpc-status"], "16");
    assert!(
        refused.headers()["access-control-expose-headers"]
            .to_str()
            .unwrap()
            .contains("grpc-status")
    );
    let body = binary(&http).body(framed("one")).send().await.unwrap().bytes().await.unwrap();
    let (message, trailers) =
        body[5..].split_at(u32::from_be_bytes(body[1..5].try_into().unwrap()) as usize);
    assert_eq!((&*v1::Stream::decode(message).unwrap().id, trailers[0]), ("one", 0x80));
    assert!(String::from_utf8_lossy(trailers).contains("grpc-status:0"));

    let text = http.request(CREATE).header("content-type", "application/grpc-web-text");
    let answer = text.body(BASE64_STANDARD.encode(framed("two"))).send().await.unwrap();
    assert!(!answer.bytes().await.unwrap().is_empty());
    server.get_stream("two").await;
    try_create_stream(&server, stream("two", &[])).await.refused(Code::AlreadyExists);
}

/// Creates a stream as a form could, then reads the streams, the live log and a gRPC-Web answer.
const VISIT: &str = r#"(async () => {
  await fetch("SERVER/v1/streams", { method: "POST", mode: "no-cors", body: '{"id": "NAME"}' });
  const listed = fetch("SERVER/v1/streams").then((answer) => answer.json());
  const watched = new Promise((resolve, reject) => {
    Object.assign(new EventSource("SERVER/v1/attempts:watch"), { onmessage: resolve, onerror: reject });
  });
  const headers = { "content-type": "application/grpc-web+proto", "x-grpc-web": "1" };
  const called = fetch("SERVER/hookwright.v1.ApiKeyService/GetCaller", { method: "POST", headers, body: new Uint8Array(5) });
  const results = [
    listed.then(({ streams }) => streams.map(({ id }) => id).join()),
    watched.then(({ lastEventId }) => lastEventId !== ""),
    called.then((answer) => answer.text()).then((text) => text.includes("grpc-status:0")),
  ];
  return Promise.all(results.map((result) => result.catch(() => "refused")));
})()"#;

async fn a_page_in_a_browser_calls_only_from_a_listed_origin(database: Database) {
    let site = async || {
        Receiver::with(|_| Reply::ok().header("content-type", "text/html").body("<p>")).await
    };
    let (listed, other) = (site().await, site().await);
    let server = Server::with_flags(&database, &["--allow-origin", &listed.url()]).await;
    let browser = Chromium::start(server.url()).await;
    for (site, name, expected) in [
        (other, "forged", serde_json::json!(["refused", "refused", "refused"])),
        (listed, "made", serde_json::json!(["made,system", true, true])),
    ] {
        browser.open(&site.url()).await;
        let script = VISIT.replace("SERVER", &server.url()).replace("NAME", name);
        assert_eq!(browser.evaluate(&script).await, expected);
    }
    // The console shows the refusals.
    assert!(!browser.complaints().await.is_empty());
    browser.finish().await;
}
