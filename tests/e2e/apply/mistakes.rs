//! A file is checked whole, before anything changes.

use hookwright_harness::v1::*;

use super::*;

on_sqlite!(
    every_mistake_is_named_with_its_line,
    what_an_update_cannot_do_is_found_by_the_check,
    the_plan_ignores_what_only_the_server_sets,
);

/// Each line with a comment has one mistake, whose message holds that comment.
const WRONG: &str = r#"
destinations:
  - id: fine
    url: http://%RECEIVER/
  - id: shop
    url: ftp://%RECEIVER/          # destination shop: url: must start with http
    timeout: 1h                    # timeout: is 1h; use 10ms to 5m
    max_concurrency: 5000          # max_concurrency: is 5000
    secret: ${UNSET_SECRET}        # UNSET_SECRET is unset
    headers:
      Accept: text/plain
      Host: other                  # reserved
    circuit_breaker:
      cooldown: 1ms                # circuit_breaker.cooldown
      failure_threshold: 1001      # circuit_breaker.failure_threshold
  - id: fine                       # id: is given twice
    ulr: http://%RECEIVER/         # did you mean url?
  - url: http://%RECEIVER/         # destinations[3].id: is required
chains:
  - id: 1
    rpc_urls:
      - http://%NODE/              # chain 1: rpc_urls[0]
  - id: 2
    rpc_urls: [node]               # must start with http
    rpc_headers: [{origin: 'http://%NODE', name: a, value: b}]
    poll_interval: 2h              # poll_interval
streams:
  - id: orders
    tag: a
    tag: b                         # is also on line
    connections:
      - destination_id: nobody     # there is no destination nobody
        filter: payload. >         # filter: is not valid CEL
        transform: '{'             # transform: is not valid CEL
      - shop                       # must be a map
      - destination_id: shop
      - destination_id: shop       # connections[3].destination_id: is connected twice
  - id: wallets
    evm:
      chain_ids:
        - 1
        - 56                       # there is no chain 56
      abi: '[{'                    # evm.abi: is not valid JSON
      all_addresses: true
      topic0: ['Paid(uint256)']
      native_balances:
        - type: tx
          selectors: [$nothing]    # native_balances[0].selectors
---
schedules:
  - id: daily
    stream_id: wallets             # makes its own events
    cron: 61 * * * *               # schedule daily: cron
    time_zone: Mars/Olympus        # time_zone
    event:
      payload: '{}'
      idempotency_key: same        # cannot be the same for every run
sources:
  - id: not an id                  # is not a valid id
    stream_id: missing             # there is no stream missing
    webhook:                       # webhook.secret
      provider: stripe
      event_id: {pointer: id}      # webhook.event_id
streams:
  - id: orders                     # stream orders: id: is given twice
"#;

async fn every_mistake_is_named_with_its_line(database: Database) {
    let project = Workspace::start(&database).await;
    let before = project.etags().await;
    let ran = project.apply(WRONG, "").await.fails(2, "mistakes; nothing was changed");
    let comments = (1..).zip(WRONG.lines()).filter_map(|(n, it)| Some((n, it.split_once("# ")?.1)));
    let (comments, errors): (Vec<(usize, _)>, Vec<_>) =
        (comments.collect(), ran.err.lines().collect());
    for ((line, cause), error) in comments.iter().zip(&errors) {
        let start = format!("error: {FILE}, line {line}: ");
        assert!(error.starts_with(&start) && error.contains(cause), "{line}, {cause}: {error}");
    }
    assert_eq!(errors.len(), comments.len() + 1, "{}", ran.err);
    assert_eq!(project.etags().await, before);
}

async fn what_an_update_cannot_do_is_found_by_the_check(database: Database) {
    let project = Workspace::start(&database).await;
    project.apply(FULL, "").await.ok();
    for (stream, cause) in [
        ("{id: wallets}", "evm: cannot be added to or removed"),
        (
            "{id: wallets, evm: {chain_ids: [31337], include_native_txs: on, start_block: 1}}",
            "start_block",
        ),
        ("{id: system, health_policy: {max_pending: 5}}", "never goes into ERROR"),
    ] {
        project.apply(&format!("streams: [{stream}]"), "--dry-run").await.fails(2, cause);
    }

    let fragile = "
destinations: [{id: down, url: 'http://%RECEIVER/', retry_policy: {intervals: [10ms], max_retries: 100}, circuit_breaker: {disabled: true}}]
streams:
  - id: fragile
    connections: [{destination_id: down}]
    health_policy: {max_pending: 1, probe_interval: 10ms, terminate_after: 10ms}
";
    project.receiver.set_status(500);
    project.apply(fragile, "").await.ok();
    project.server.publish("fragile", numbered_events(0..5)).await;
    project.server.wait_for_state("fragile", stream::State::Terminated).await;
    assert_eq!(project.apply(fragile, "").await.ok(), "Nothing to change.\n");
    project.apply(&format!("{fragile}    tag: new"), "--dry-run").await.fails(2, "is terminated");
}

async fn the_plan_ignores_what_only_the_server_sets(database: Database) {
    let (server, _receiver) = crate::support::shop(&database).await;
    let plan = async |configuration| {
        let request = PlanConfigurationRequest { configuration, prune: true };
        server.configuration().plan_configuration(request).await
    };
    let read = Configuration {
        destinations: vec![server.get_destination("shop").await],
        streams: vec![Stream { etag: "old".into(), ..server.get_stream("orders").await }],
        ..Default::default()
    };
    let unchanged = PlanConfigurationResponse { unchanged_count: 2, ..Default::default() };
    assert_eq!(plan(Some(read)).await.answer(), unchanged);

    let nameless =
        |count| Configuration { streams: vec![Stream::default(); count], ..Default::default() };
    assert_eq!(plan(Some(nameless(1001))).await.answer().violations.len(), 1000);
    plan(Some(nameless(20_001))).await.invalid("configuration");
    plan(None).await.invalid("configuration");
}
