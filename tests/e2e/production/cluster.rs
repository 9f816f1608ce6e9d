use std::{
    collections::BTreeSet,
    time::{Duration, SystemTime},
};

use futures_util::future::join_all;
use hookwright_harness::{v1::*, *};

use crate::support::*;

on_postgres!(
    work_spreads_when_a_node_joins_and_moves_on_a_graceful_stop_without_repeats,
    work_moves_within_15_seconds_of_a_crash,
    a_frozen_node_loses_its_work_and_rejoins_without_rewriting_history,
    an_api_node_and_a_delivery_node_make_one_service,
    a_change_on_one_node_holds_at_once_on_another,
    limits_and_order_hold_across_nodes,
    breakers_health_and_replay_jobs_hold_across_nodes,
    the_live_log_of_any_node_shows_the_whole_cluster,
);

/// Enough that each of two nodes owns some.
const DESTINATIONS: usize = 24;

async fn shard_counts(api: &Api) -> Vec<u32> {
    let nodes = api.cluster().list_nodes(ListNodesRequest {}).await.answer().nodes;
    nodes.iter().map(|node| node.shard_count).collect()
}

/// Waits until `workers` nodes own all shards, each at least two thirds of an even share.
async fn wait_for_spread(api: &Api, workers: u32) {
    until(&format!("the shards to spread over {workers} nodes"), async || {
        let mut counts = shard_counts(api).await;
        counts.retain(|&count| count >= 256 / workers * 2 / 3);
        counts.len() == workers as usize && counts.iter().sum::<u32>() == 256
    })
    .await;
}

async fn pair(database: &Database) -> [Server; 2] {
    let nodes = [Server::start(database).await, Server::start(database).await];
    wait_for_spread(&nodes[0], 2).await;
    nodes
}

/// Connects the stream `orders` to many destinations, each a path of one receiver.
async fn fan_out(api: &Api) -> Receiver {
    let receiver = Receiver::start().await;
    let ids: Vec<_> = (0..DESTINATIONS).map(|n| format!("shop-{n}")).collect();
    for id in &ids {
        api.create_destination(destination(id, &(receiver.url() + id))).await;
    }
    api.create_stream(stream("orders", &ids.iter().map(String::as_str).collect::<Vec<_>>())).await;
    receiver
}

async fn assert_fanned_out_once(api: &Api, receiver: &Receiver, events: usize) {
    wait_until_drained(api, "orders").await;
    let webhooks = receiver.webhooks();
    let different: BTreeSet<_> = webhooks.iter().map(|w| (w.id(), &w.target)).collect();
    assert_eq!([webhooks.len(), different.len()], [events * DESTINATIONS; 2]);
}

async fn work_spreads_when_a_node_joins_and_moves_on_a_graceful_stop_without_repeats(
    database: Database,
) {
    let mut first = Server::start(&database).await;
    let api = Server::with_flags(&database, &["--role", "api"]).await;
    let receiver = fan_out(&api).await;
    receiver.respond(|_| Reply::ok().after(Duration::from_millis(150)));
    let moved = std::cell::Cell::new(false);
    let load = async {
        let mut events = 0;
        while !moved.get() {
            events += api.publish("orders", vec![event("{}")]).await.len();
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        events
    };
    let changes = async {
        let second = Server::start(&database).await;
        wait_for_spread(&api, 2).await;
        assert!(first.terminate().await.success());
        assert_eq!(shard_counts(&api).await.len(), 2, "it leaves no lease to run out");
        wait_for_spread(&api, 1).await;
        moved.set(true);
        second
    };
    let (events, _second) = tokio::join!(load, changes);

    assert_fanned_out_once(&api, &receiver, events).await;
}

async fn work_moves_within_15_seconds_of_a_crash(database: Database) {
    let [survivor, mut victim] = pair(&database).await;
    let receiver = fan_out(&survivor).await;

    victim.kill().await;
    let crash = SystemTime::now();
    survivor.publish_one("orders", event("{}")).await;

    let last = receiver.wait_for(DESTINATIONS).await.pop().unwrap();
    assert!(between(crash, last.time) < Duration::from_secs(15));
    assert_eq!(shard_counts(&survivor).await, [256]);
}

async fn a_frozen_node_loses_its_work_and_rejoins_without_rewriting_history(database: Database) {
    let [survivor, sleeper] = pair(&database).await;
    let receiver = fan_out(&survivor).await;
    receiver.respond(|_| Reply::ok().held());
    survivor.publish_one("orders", event("{}")).await;
    receiver.wait_for(DESTINATIONS).await;

    sleeper.freeze();
    let frozen = SystemTime::now();
    receiver.release();
    wait_until_drained(&survivor, "orders").await;
    let sent = receiver.webhooks();
    assert!((DESTINATIONS + 1..DESTINATIONS * 2).contains(&sent.len()), "only its requests repeat");
    assert!(between(frozen, sent.last().unwrap().time) < Duration::from_secs(15));

    sleeper.wake();
    wait_for_spread(&sleeper, 2).await;
    receiver.stays_at(sent.len()).await;
    assert_eq!(sleeper.attempts_of("orders").await.len(), DESTINATIONS);
    sleeper.publish_one("orders", event("{}")).await;
    receiver.wait_for(sent.len() + DESTINATIONS).await;
}

async fn an_api_node_and_a_delivery_node_make_one_service(database: Database) {
    let api = Server::with_flags(&database, &["--role", "api", "--node-name", "front"]).await;
    let receiver = fan_out(&api).await;
    api.publish_one("orders", event("{}")).await;
    receiver.stays_at(0).await;

    let worker =
        Server::with_flags(&database, &["--role", "delivery", "--node-name", "back"]).await;

    assert_fanned_out_once(&api, &receiver, 1).await;
    let nodes = api.cluster().list_nodes(ListNodesRequest {}).await.answer().nodes;
    let nodes: Vec<_> = nodes.iter().map(|node| (&*node.name, node.delivers)).collect();
    assert_eq!(nodes, [("front", false), ("back", true)]);
    assert!(worker.is_serving().await);
    list_destinations(&worker).await.refused(Code::Unimplemented);
}

async fn a_change_on_one_node_holds_at_once_on_another(database: Database) {
    let (nodes, receiver) = (pair(&database).await, Receiver::start().await);
    for n in 0..12 {
        let (here, there, id) = (&nodes[n % 2], &nodes[(n + 1) % 2], format!("shop-{n}"));
        here.create_destination(destination(&id, &receiver.url())).await;
        there.create_stream(stream(&id, &[&id])).await;
        update_destination(here, destination(&id, &(receiver.url() + "new")), &["url"])
            .await
            .answer();
        let keyed = || Event { idempotency_key: "k".into(), ..event("{}") };
        let (first, second) =
            tokio::join!(there.publish_one(&id, keyed()), here.publish_one(&id, keyed()));
        assert_eq!(first, second);
        assert_eq!(receiver.wait_for(n + 1).await[n].target, "/new");
    }
    receiver.stays_at(12).await;

    let operator = create_key(&nodes[0], "", api_key::Role::Operator).await.answer();
    let watch = Watch::from_now(&nodes[1].with_key(&operator.secret)).await;
    let revoke = RevokeApiKeyRequest { id: operator.id };
    nodes[0].with_key(&operator.secret).keys().revoke_api_key(revoke).await.answer();
    assert_eq!(watch.end().await, Code::Unauthenticated);
}

async fn limits_and_order_hold_across_nodes(database: Database) {
    let nodes = pair(&database).await;
    let slowly = |_: &Webhook| Reply::ok().after(Duration::from_millis(20));
    let (paced, capped, ordered) =
        (Receiver::start().await, Receiver::with(slowly).await, Receiver::with(slowly).await);
    nodes[0]
        .connect("paced", Destination { max_per_second: 20.0, ..destination("a", &paced.url()) })
        .await;
    nodes[0]
        .connect("capped", Destination { max_concurrency: 2, ..destination("b", &capped.url()) })
        .await;
    nodes[0].connect("ordered", destination("c", &ordered.url())).await;

    let start = SystemTime::now();
    for (n, node) in (0..40).step_by(5).zip(nodes.iter().cycle()) {
        node.publish("paced", numbered_events(n..n + 5)).await;
        node.publish("capped", numbered_events(n..n + 5)).await;
        node.publish("ordered", keyed_events(n..n + 5, 1)).await;
    }

    assert_paced(&paced.wait_for(40).await, start, Duration::from_millis(50));
    assert_each_once(&capped.wait_for(40).await, 40);
    assert_eq!(numbers(&ordered.wait_for(40).await), Vec::from_iter(0..40));
    assert_eq!((capped.peak_in_flight(), ordered.peak_in_flight()), (2, 1));
}

async fn breakers_health_and_replay_jobs_hold_across_nodes(database: Database) {
    let (nodes, receiver) = (pair(&database).await, Receiver::answering(500).await);
    let retry_policy = Some(fixed_retries(0, 10));
    nodes[0]
        .create_destination(Destination { retry_policy, ..destination("shop", &receiver.url()) })
        .await;
    let health_policy = Some(HealthPolicy { min_success_rate: Some(96), ..Default::default() });
    nodes[1].create_stream(Stream { health_policy, ..stream("orders", &["shop"]) }).await;
    for (n, node) in (0..5).zip(nodes.iter().cycle()) {
        node.publish("orders", numbered_events(n..n + 1)).await;
    }
    for node in &nodes {
        wait_for_breaker(node, "shop", circuit_breaker::State::Open).await;
        assert_eq!(node.wait_for_state("orders", stream::State::Error).await.success_rate, 95);
    }

    receiver.set_status(200);
    reset_breaker(&nodes[0], "shop").await;
    nodes[1].resume_stream("orders").await;
    let job = create_job(&nodes[0], all_dead_letters(), false).await.answer();

    assert_eq!(finished_job(&nodes[1], &job.id).await.replayed_count, 5);
    // The reset makes the stream in `ERROR` probe at once, with a test webhook.
    let sent = || Vec::from_iter(receiver.webhooks().into_iter().filter(|one| !one.is_test()));
    until("the replays", async || sent().len() >= 10).await;
    wait_until_drained(&nodes[0], "orders").await;
    assert_each_once(&sent()[5..], 5);
}

async fn publish_on_all_and_watch(nodes: &[Server]) {
    let receiver = fan_out(&nodes[0]).await;
    let mut watches = join_all(nodes.iter().map(|node| Watch::from_now(node))).await;
    join_all(nodes.iter().map(async |node| {
        for _ in 0..20 {
            node.publish_one("orders", event("{}")).await;
        }
    }))
    .await;

    let events = nodes.len() * 20;
    assert_fanned_out_once(&nodes[1], &receiver, events).await;
    let mut history = nodes[0].attempts_of("orders").await;
    history.reverse();
    // One node sends to a destination. No order holds between the attempts of two nodes.
    history.sort_by_key(|attempt| attempt.destination_id.clone());
    for watch in &mut watches {
        let mut watched = watch.take(events * DESTINATIONS).await;
        watched.sort_by_key(|attempt| attempt.destination_id.clone());
        assert!(watched == history);
    }
}

async fn the_live_log_of_any_node_shows_the_whole_cluster(database: Database) {
    publish_on_all_and_watch(&pair(&database).await).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs PostgreSQL and PgBouncer"]
async fn a_cluster_works_through_a_pooler_in_transaction_mode() {
    let database = Database::postgres().await;
    let pooler = Pooler::start(&database, 3).await;
    let url = database.url_through(pooler.port());
    let start =
        |_| Server::builder(&database).database_url(&url).flags(&["--database-pooler"]).start();
    let nodes = join_all((0..2).map(start)).await;
    wait_for_spread(&nodes[0], 2).await;

    publish_on_all_and_watch(&nodes).await;

    assert!(nodes.iter().all(|node| !node.logs().contains("prepared statement")));
}
