//! Who gets into the portal, and for how long.

use hookwright_harness::{v1::*, *};

use super::scene::{Customer, Scene, builder, link_to, sender, set_up_portal};
use crate::dashboard::visitor::{Answer, Visitor};

on_sqlite!(
    without_a_token_a_keyless_server_shows_only_that_the_link_has_expired,
    a_key_opens_no_portal_and_a_token_no_dashboard,
    a_token_opens_only_its_own_link_and_its_own_things,
    an_expired_or_revoked_link_stops_working,
    the_cookie_is_hidden_from_scripts_and_bound_to_its_link,
    another_site_cannot_post_even_if_it_may_embed,
    only_listed_origins_may_frame_a_customers_pages,
);

const EXPIRED: &str = "This link has expired";

async fn assert_locked_out(server: &Server, scene: &Scene, visitor: &Visitor) {
    for page in scene.pages().into_iter().chain(["no/such/page".into()]) {
        let answer = visitor.get(&scene.customer.path(&page)).await;
        answer.omits("private").omits("<form").says("ask for a new link").fails(401, EXPIRED);
    }
    for action in scene.actions() {
        visitor.post(&scene.customer.path(&action), &[]).await.fails(401, EXPIRED);
    }
    scene.assert_untouched(server).await;
}

async fn without_a_token_a_keyless_server_shows_only_that_the_link_has_expired(database: Database) {
    let server = sender(&database).await;
    let (scene, mut visitor) = (Scene::set(&server, "private").await, Visitor::of(&server));
    for cookie in ["", "hookwright_portal=", "hookwright_portal=hwp_made_up", "hookwright_portal=x"]
    {
        visitor.cookie = cookie.into();
        assert_locked_out(&server, &scene, &visitor).await;
    }
    for path in [
        "/portal",
        "/portal/",
        "/portal/x/",
        "/portal/x/y",
        "/portal//endpoints",
        "/portal/%ff/endpoints",
    ] {
        visitor.get(path).await.omits("Dead letters").omits("private");
    }
}

async fn a_key_opens_no_portal_and_a_token_no_dashboard(database: Database) {
    let key = database.create_key("default", "operator").await;
    let server = builder(&database).key(&key).start().await;
    let scene = Scene::set(&server, "private").await;
    let (mut visitor, link) = (Visitor::signed_in(&server, &key).await, &scene.customer.link);
    visitor.cookie += &format!("; hookwright_portal={key}");
    assert_locked_out(&server, &scene, &visitor).await;
    visitor.post(&format!("/portal/{}", link.id), &[("token", &key)]).await.fails(401, EXPIRED);

    visitor.post("/sign-in", &[("key", &link.token)]).await.fails(401, "unknown or revoked");
    visitor.cookie = format!("hookwright_key={}", link.token);
    assert_eq!(visitor.get("/").await.redirect(), "/sign-in");
}

async fn a_token_opens_only_its_own_link_and_its_own_things(database: Database) {
    let server = sender(&database).await;
    let (scene, other) =
        (Scene::set(&server, "private").await, Customer::new(&server, "other").await);
    assert_locked_out(&server, &scene, &other.visitor).await;
    let entrance = format!("/portal/{}", scene.customer.link.id);
    let answer = other.visitor.post(&entrance, &[("token", &other.link.token)]).await;
    assert_eq!((answer.status, answer.header("set-cookie")), (401, ""));

    for page in scene.details() {
        other.visitor.get(&other.path(&page)).await.omits("private").fails(404, "Not found");
    }
    for action in scene.actions() {
        other.post(&action, &[]).await.fails(404, "Not found");
    }
    other.post("replay", &[]).await.fails(409, "no failed delivery");
    other.page("endpoints").await.says("No endpoints yet");
    other.page("deliveries").await.says("No deliveries yet");
    scene.assert_untouched(&server).await;
}

async fn an_expired_or_revoked_link_stops_working(database: Database) {
    let server = sender(&database).await;
    let scene = Scene::set(&server, "private").await;
    let brief =
        Customer::following(&server, link_to(&server, "acme", Some(seconds(3))).await).await;
    scene.customer.page("endpoints").await.says("private");
    scene.customer.revoke(&server).await;
    assert_locked_out(&server, &scene, &scene.customer.visitor).await;

    until("the link to expire", async || {
        brief.visitor.get(&brief.path("endpoints")).await.status == 401
    })
    .await;
    let entrance = format!("/portal/{}", brief.link.id);
    brief.visitor.post(&entrance, &[("token", &brief.link.token)]).await.fails(401, EXPIRED);
}

async fn the_cookie_is_hidden_from_scripts_and_bound_to_its_link(database: Database) {
    let server = sender(&database).await;
    let Customer { link, visitor, .. } = Customer::new(&server, "acme").await;
    let path = format!("/portal/{}", link.id);
    for (scheme, host, scope) in [
        ("https", "hooks.example", "SameSite=None; Secure; Partitioned"),
        ("http", "localhost:50051", "SameSite=None; Secure; Partitioned"),
        ("http", "hooks.example", "SameSite=Lax"),
    ] {
        let request = visitor.form(&path, &[("token", &link.token)]).header("host", host);
        let answer = Answer::to(request.header("origin", format!("{scheme}://{host}"))).await;
        let (start, rest) = answer.header("set-cookie").split_once("; Max-Age=").unwrap();
        let (age, end) = rest.split_once("; ").unwrap();
        assert_eq!(start, format!("hookwright_portal={}; Path={path}", link.token));
        assert_eq!(end, format!("HttpOnly; {scope}"));
        assert!((3500..=3601).contains(&age.parse::<u32>().unwrap()), "{age}");
    }
}

async fn another_site_cannot_post_even_if_it_may_embed(database: Database) {
    let server = sender(&database).await;
    let (scene, app) = (Scene::set(&server, "private").await, "https://app.example");
    set_up_portal(
        &server,
        PortalSettings { allowed_origins: vec![app.into()], ..Default::default() },
    )
    .await;
    let Customer { visitor, link, .. } = &scene.customer;
    let actions = scene.actions().into_iter().chain(["new-endpoint".into(), "replay".into()]);
    for path in
        actions.map(|action| scene.customer.path(&action)).chain([format!("/portal/{}", link.id)])
    {
        let form =
            || visitor.form(&path, &[("token", &link.token), ("url", &scene.receiver.url())]);
        for forged in
            [form(), form().header("origin", app), form().header("sec-fetch-site", "same-site")]
        {
            Answer::to(forged).await.fails(403, "did not come from the portal's own pages");
        }
        assert!([200, 405].contains(&visitor.get(&path).await.status), "{path}");
    }
    scene.assert_untouched(&server).await;
}

async fn only_listed_origins_may_frame_a_customers_pages(database: Database) {
    let server = sender(&database).await;
    let scene = Scene::set(&server, "private").await;
    let Customer { visitor, .. } = &scene.customer;
    for origins in [&[][..], &["https://app.example", "http://localhost:3000"]] {
        let allowed_origins = Vec::from_iter(origins.iter().map(|&origin| origin.into()));
        set_up_portal(&server, PortalSettings { allowed_origins, ..Default::default() }).await;
        let expected = if origins.is_empty() { "'none'".into() } else { origins.join(" ") };
        for page in scene.pages().into_iter().chain(["no-such-page".into()]) {
            let answer = visitor.get(&scene.customer.path(&page)).await;
            let policy = answer.header("content-security-policy");
            assert!(policy.ends_with(&format!("; frame-ancestors {expected}")), "{page}: {policy}");
            assert_eq!(
                [answer.header("x-frame-options"), answer.header("cache-control")],
                ["", "no-store"]
            );
            answer.omits(&scene.customer.link.token).omits("<style").omits(" style=");
        }
        let dashboard = visitor.page("/").await;
        assert!(dashboard.header("content-security-policy").ends_with("frame-ancestors 'none'"));
        assert_eq!(dashboard.header("x-frame-options"), "DENY");
    }
}
