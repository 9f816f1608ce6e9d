//! What a customer sees and does.

use std::collections::BTreeSet;

use hookwright_harness::{
    v1::{delivery::State, *},
    *,
};

use super::scene::{Customer, Scene, one_shot, sender, set_up_portal};
use crate::{
    dashboard::scene::{HOSTILE, describe},
    support::{time_mark, update_stream},
};

on_sqlite!(
    an_endpoint_is_changed_and_deleted,
    a_deleted_endpoints_failures_stay_listed_and_ask_for_no_replay,
    a_refusal_is_at_its_field_and_in_a_customers_words,
    a_stale_form_undoes_nobodys_choice_of_event_types,
    a_rotated_secret_signs_beside_the_old_one,
    an_endpoint_that_was_disabled_says_why_and_can_be_enabled,
    every_link_leads_to_a_page_without_an_operators_words,
);
on_both_databases!(all_failures_since_a_time_are_replayed);

async fn types_of(api: &Api) -> Vec<String> {
    api.get_stream("acme").await.connections.remove(0).event_types
}

async fn an_endpoint_is_changed_and_deleted(database: Database) {
    let (server, receiver) = (sender(&database).await, Receiver::start().await);
    let customer = Customer::new(&server, "acme").await;
    describe(&server, "order.paid", "Paid").await;
    let quota = Some(Quota { max_endpoints: 1, ..Default::default() });
    update_stream(&server, Stream { quota, ..stream("acme", &[]) }, &["quota"]).await.answer();
    let page = customer.add(&receiver.url()).await;
    customer
        .page("endpoints")
        .await
        .says("All events")
        .says("You can have 1 endpoint.")
        .omits("Add endpoint");
    customer.fill_in("new-endpoint", &[("url", &receiver.url())]).await.fails(429, "endpoint");

    let edit = format!("{page}/edit");
    let some =
        [("some_types", "true"), ("event_types", "order.paid"), ("event_types", "user.*, ping")];
    customer.fill_in(&edit, &some).await.redirect();
    customer
        .fill_in(&edit, &[("headers", "x-key: planted"), ("description", "Billing")])
        .await
        .redirect();
    assert_eq!(types_of(&server).await, ["order.paid", "ping", "user.*"]);
    customer.page("endpoints").await.says("Billing order.paid ping user.*");
    customer.page(&edit).await.says("x-key: ***").omits("planted");
    customer.fill_in(&edit, &[("some_types", "")]).await.redirect();
    assert_eq!(types_of(&server).await, [""; 0]);
    customer.post(&format!("{page}/sample"), &[]).await.says("The sample was delivered");
    assert_eq!(receiver.wait_for(1).await[0].header("x-key"), "planted");

    let deleted = customer.fill_in(&format!("{page}/delete"), &[]).await;
    customer.visitor.page(deleted.redirect()).await.says("Deleted.").says("No endpoints yet");
}

async fn a_deleted_endpoints_failures_stay_listed_and_ask_for_no_replay(database: Database) {
    let server = sender(&database).await;
    let scene = Scene::set(&server, "plain").await;
    let [_, _, _, delete, delivery, _] = scene.details();
    scene.customer.fill_in(&delete, &[]).await.redirect();
    scene.customer.page("deliveries").await.says("Failed HTTP error").omits("Replay failures");
    let page = scene.customer.page(&delivery).await;
    assert_eq!(page.says("Endpoint Deleted").says("HTTP 500").actions(), [""; 0]);
}

async fn a_refusal_is_at_its_field_and_in_a_customers_words(database: Database) {
    // It has no `--allow-network`, so loopback is closed to customers.
    let (server, receiver) = (Server::start(&database).await, Receiver::start().await);
    let (customer, url) = (Customer::new(&server, "acme").await, receiver.url());
    let refused =
        customer.fill_in("new-endpoint", &[("url", &url), ("description", "Typed")]).await;
    refused.refuses("url", "public").omits("--allow-network");
    assert!(!refused.text().contains("destination"), "{}", refused.text());
    assert_eq!([refused.field("url"), refused.field("description")], [url.as_str(), "Typed"]);

    let refused = customer.fill_in("new-endpoint", &[("url", &url), ("some_types", "true")]).await;
    refused.fails(400, "pick at least one type");
    assert_eq!(customer.page(&format!("new-endpoint?url={url}")).await.field("url"), "");
}

async fn a_stale_form_undoes_nobodys_choice_of_event_types(database: Database) {
    let (server, receiver) = (sender(&database).await, Receiver::start().await);
    let customer = Customer::new(&server, "acme").await;
    let edit = customer.add(&receiver.url()).await + "/edit";
    let early = customer.page(&edit).await;
    customer.fill_in(&edit, &[("some_types", "true"), ("event_types", "order.*")]).await.redirect();

    let late =
        customer.visitor.send(&customer.path(&edit), &early, &[("description", "Mine")]).await;
    late.fails(409, "Someone else changed it");
    customer.page("endpoints").await.says("order.*").omits("Mine");
}

async fn a_rotated_secret_signs_beside_the_old_one(database: Database) {
    let (server, receiver) = (sender(&database).await, Receiver::start().await);
    let customer = Customer::new(&server, "acme").await;
    let page = customer.add(&receiver.url()).await;
    let first = customer.post(&format!("{page}/reveal"), &[]).await.copyable();
    customer.page(&page).await.omits(&first);
    let rotate = format!("{page}/rotate");
    let second = customer.fill_in(&rotate, &[]).await.says("Old secret signs until").copyable();
    let third = customer.fill_in(&rotate, &[("overlap", "0s")]).await.copyable();

    server.publish_one("acme", event("{}")).await;
    let webhook = receiver.wait_for(1).await.remove(0);
    assert_eq!(
        [first, second, third].map(|secret| webhook.is_signed_with(&secret)),
        [true, false, true]
    );
}

async fn an_endpoint_that_was_disabled_says_why_and_can_be_enabled(database: Database) {
    let (server, receiver) = (sender(&database).await, Receiver::answering(410).await);
    let customer = Customer::new(&server, "acme").await;
    let page = customer.add(&receiver.url()).await;
    server.publish_one("acme", event("{}")).await;
    customer
        .visitor
        .wait_for(&customer.path(&page), "This endpoint is disabled:")
        .await
        .says("410");

    receiver.set_status(200);
    let waiting = server.publish_one("acme", event("{}")).await;
    customer
        .visitor
        .submit(&customer.path(&format!("{page}/enable")), &[])
        .await
        .omits("is disabled");
    until("the waiting event", async || receiver.webhooks().iter().any(|it| it.id() == waiting))
        .await;
    customer
        .visitor
        .submit(&customer.path(&format!("{page}/disable")), &[])
        .await
        .says("is disabled: someone switched it off");
}

async fn all_failures_since_a_time_are_replayed(database: Database) {
    let (server, receiver) = (sender(&database).await, Receiver::answering(400).await);
    let customer = Customer::new(&server, "acme").await;
    customer.add(&receiver.url()).await;
    server.publish_one("acme", one_shot("old", "{}")).await;
    let since = time_mark().await.unwrap().to_string();
    server.publish("acme", vec![one_shot("new", "[]"); 2]).await;
    customer.visitor.wait_for(&customer.path("endpoints"), "3 deliveries have failed.").await;

    receiver.set_status(200);
    customer
        .fill_in("replay", &[("start_time", "2999-01-01T00:00")])
        .await
        .refuses("start_time", "earlier");
    let started = customer.fill_in("replay", &[("start_time", &since)]).await;
    customer.visitor.page(started.redirect()).await.says("are being sent again");
    server.wait_for_deliveries("acme", State::Succeeded, 2).await;
    assert!(
        receiver.webhooks()[3..]
            .iter()
            .all(|webhook| webhook.is_replay() && webhook.text() == "[]")
    );
    let delivered = customer.page("deliveries?state=succeeded").await;
    assert_eq!(
        delivered.says("1 delivery has failed.").text().matches("Delivered Replay").count(),
        2
    );
}

#[tokio::test]
async fn hostile_text_stays_text() {
    const UNSEEN: &str = "a\u{202e}b\u{200b}";
    for (text, shown) in [(HOSTILE, HOSTILE), (UNSEEN, r"a\u{202e}b\u{200b}")] {
        let database = Database::sqlite().await;
        let server = sender(&database).await;
        let scene = Scene::set(&server, text).await;
        set_up_portal(&server, PortalSettings { display_name: text.into(), ..Default::default() })
            .await;
        let sample = scene.customer.post(&scene.actions()[1], &[]).await;
        let mut pages = vec![sample];
        for page in scene.pages() {
            pages.push(scene.customer.page(&page).await);
        }
        for page in pages {
            page.says(shown)
                .omits("<img")
                .omits("<script>")
                .omits("'\">")
                .omits("\u{202e}")
                .omits("\u{200b}");
        }
    }
}

async fn every_link_leads_to_a_page_without_an_operators_words(database: Database) {
    let server = sender(&database).await;
    let (scene, mut links) = (Scene::set(&server, "plain").await, BTreeSet::new());
    for page in scene.pages() {
        links.extend(scene.customer.page(&page).await.between(" href=\"/", "\""));
    }
    let root = scene.customer.path("");
    let links =
        links.iter().filter(|link| !link.starts_with("assets/")).map(|link| format!("/{link}"));
    let links = Vec::from_iter(links);
    assert!(links.len() >= scene.pages().len(), "{links:?}");
    for link in links {
        assert!(link.starts_with(&root), "{link}");
        let page = scene.customer.visitor.page(&link).await;
        // What was sent is shown as it was, with the names of its headers.
        let quoted = page.between("<pre ", "</pre>").concat().to_lowercase();
        for word in ["destination", "stream", "dead", "breaker"] {
            let text = page.text().to_lowercase();
            assert_eq!(text.matches(word).count(), quoted.matches(word).count(), "{link}: {text}");
        }
    }
}
