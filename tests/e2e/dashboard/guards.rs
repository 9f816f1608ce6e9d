//! What keeps other web sites out: the cross-site check, the Host check and the security headers.

use hookwright_harness::{v1::PauseStreamRequest, *};
use prost::Message;

use super::{
    scene::{FORMS, Scene, locked_server},
    visitor::{Answer, Visitor},
};

on_sqlite!(
    another_site_changes_nothing_on_a_keyless_server,
    another_site_cannot_use_the_cookie_or_sign_anyone_in,
    a_get_changes_nothing,
    a_web_page_cannot_call_the_api_in_place_of_the_dashboard,
    a_keyless_server_answers_only_to_loopback_names,
    with_keys_any_host_name_will_do,
    every_answer_has_a_strict_policy_that_its_markup_keeps_to,
);

/// Posts to every action in each way that a request from elsewhere can look.
async fn assert_refuses_other_sites(server: &Server, visitor: &Visitor, scene: &Scene) {
    let (own, other_port) = (server.url(), scene.receiver.url());
    let lookalike = format!("{own}.example");
    let sources: [&[(&str, &str)]; 8] = [
        &[],
        &[("origin", "null")],
        &[("origin", "https://a.example")],
        &[("origin", other_port.trim_end_matches('/'))],
        &[("origin", &lookalike)],
        &[("referer", &own)],
        &[("sec-fetch-site", "cross-site"), ("origin", &own)],
        &[("sec-fetch-site", "same-site")],
    ];
    for path in scene.actions().iter().map(String::as_str).chain(["/sign-in", "/sign-out"]) {
        for headers in sources {
            let form = visitor.form(path, &[]);
            let form = headers.iter().fold(form, |form, &(name, value)| form.header(name, value));
            let answer = Answer::to(form).await;
            answer.fails(403, "did not come from the dashboard's own pages");
            assert_eq!(answer.header("set-cookie"), "");
        }
    }
    scene.assert_untouched(server).await;

    let own_page =
        visitor.form("/streams/orders/pause", &[]).header("sec-fetch-site", "same-origin");
    assert_eq!(Answer::to(own_page).await.redirect(), "/streams/orders?notice=paused");
}

async fn another_site_changes_nothing_on_a_keyless_server(database: Database) {
    let server = Server::start(&database).await;
    let scene = Scene::set(&server, "private").await;
    assert_refuses_other_sites(&server, &Visitor::of(&server), &scene).await;
}

async fn another_site_cannot_use_the_cookie_or_sign_anyone_in(database: Database) {
    let (server, key) = locked_server(&database).await;
    let scene = Scene::set(&server, "private").await;
    assert_refuses_other_sites(&server, &Visitor::signed_in(&server, &key).await, &scene).await;
}

async fn a_get_changes_nothing(database: Database) {
    let server = Server::start(&database).await;
    let (scene, visitor) = (Scene::set(&server, "private").await, Visitor::of(&server));
    for path in scene.actions() {
        let is_also_a_page = scene.pages().contains(&path) || FORMS.contains(&path.as_str());
        assert_eq!(visitor.get(&path).await.status, if is_also_a_page { 200 } else { 405 });
    }
    visitor.page("/replays/review").await.says("Replay 1 dead letter?");
    scene.assert_untouched(&server).await;
}

/// A page can post any bytes over HTTP/1.1: as text to any site, and with any content type to a
/// name that it has pointed at this server.
async fn a_web_page_cannot_call_the_api_in_place_of_the_dashboard(database: Database) {
    let server = Server::start(&database).await;
    let (scene, visitor) = (Scene::set(&server, "private").await, Visitor::of(&server));
    let message = PauseStreamRequest { id: "orders".into() }.encode_to_vec();
    let frame = [&[0, 0, 0, 0, message.len() as u8], message.as_slice()].concat();
    for content_type in ["text/plain", "application/grpc"] {
        let call = visitor.form("/hookwright.v1.StreamService/PauseStream", &[]);
        let headers = [(http::header::CONTENT_TYPE, content_type.parse().unwrap())];
        let call = call.headers(headers.into_iter().collect()).body(frame.clone());
        let call =
            call.header("host", "rebound.example").header("origin", "http://rebound.example");
        Answer::to(call).await;
        scene.assert_untouched(&server).await;
    }
}

async fn a_keyless_server_answers_only_to_loopback_names(database: Database) {
    let server = Server::start(&database).await;
    let (scene, visitor) = (Scene::set(&server, "private").await, Visitor::of(&server));
    for host in ["localhost", "LOCALHOST:50051", "127.0.0.1:8080", "127.0.0.2", "[::1]:50051"] {
        Answer::to(visitor.request("/").header("host", host)).await.says("private");
    }
    for host in ["rebound.example", "localhost.example", "127.0.0.1.example:50051", "192.0.2.1"] {
        let downloads = ["/live/feed".to_owned(), scene.event_page() + "/payload"];
        let reads = scene.pages().into_iter().chain(downloads).map(|path| visitor.request(&path));
        let writes = scene.actions().into_iter().map(|path| visitor.form(&path, &[]));
        for request in reads.chain(writes) {
            let request = request.header("host", host).header("sec-fetch-site", "same-origin");
            Answer::to(request).await.omits("private").fails(403, "hookwright keys create");
        }
    }
    scene.assert_untouched(&server).await;
}

async fn with_keys_any_host_name_will_do(database: Database) {
    let (server, key) = locked_server(&database).await;
    let visitor = Visitor::signed_in(&server, &key).await;
    Answer::to(visitor.request("/").header("host", "hooks.example")).await.says("Sign out");
}

async fn every_answer_has_a_strict_policy_that_its_markup_keeps_to(database: Database) {
    let (server, key) = locked_server(&database).await;
    let scene = Scene::set(&server, "private").await;
    let visitor = Visitor::signed_in(&server, &key).await;
    let others = ["/sign-in".into(), "/no-such-page".into(), scene.event_page() + "/payload"];
    for path in scene.pages().into_iter().chain(others) {
        let answer = visitor.get(&path).await;
        let policy = Vec::from_iter(answer.header("content-security-policy").split("; "));
        for rule in ["default-src 'none'", "frame-ancestors 'none'", "form-action 'self'"] {
            assert!(policy.contains(&rule), "{path}: {policy:?}");
        }
        for source in policy.iter().flat_map(|rule| rule.split(' ').skip(1)) {
            assert!(["'self'", "'none'"].contains(&source), "{path}: {policy:?}");
        }
        assert_eq!(answer.header("x-content-type-options"), "nosniff", "{path}");
        assert_eq!(answer.header("cache-control"), "no-store", "{path}");

        answer.omits("<style").omits(" style=").omits("<script>");
        for name in [" src=\"", " href=\"", " action=\""] {
            for address in answer.between(name, "\"") {
                assert!(address.starts_with(['/', '#']) && !address.starts_with("//"), "{address}");
            }
        }
    }

    // The sign-in page needs its assets before there is a cookie.
    let stranger = Visitor::of(&server);
    let assets = stranger.page("/sign-in").await.between("\"/assets/", "\"");
    assert_eq!(assets.len(), 5);
    for asset in assets {
        let answer = stranger.page(&format!("/assets/{asset}")).await;
        assert!(answer.header("cache-control").contains("immutable"));
    }
}
