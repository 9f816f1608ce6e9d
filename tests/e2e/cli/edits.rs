//! Commands that edit one resource at the same time.

use futures_util::future::join_all;

use super::*;
use crate::support::wide_stream;

on_both_databases!(twenty_commands_at_once_lose_nothing);
on_sqlite!(a_stale_file_or_etag_is_a_conflict);

async fn twenty_commands_at_once_lose_nothing(database: Database) {
    let (server, receiver, cli) = shop(&database).await;
    wide_stream(&server, "to", 20, &receiver).await;
    let all = async |line: fn(usize) -> String| {
        join_all((0..20).map(async |n| cli.text(&line(n)).await)).await;
    };
    all(|n| format!("streams connect orders to-{n}")).await;
    assert_eq!(server.get_stream("orders").await.connections.len(), 21);

    all(|n| match n % 3 {
        0 => format!("streams disconnect orders to-{n}"),
        1 => format!("streams connect orders to-{n} --filter true"),
        _ => format!("destinations edit shop -H 'X-{n}: 1'"),
    })
    .await;
    let connections = server.get_stream("orders").await.connections;
    let filtered = connections.iter().filter(|connection| connection.filter == "true").count();
    assert_eq!((connections.len(), filtered), (14, 7));
    assert_eq!(server.get_destination("shop").await.headers.len(), 6);
}

async fn a_stale_file_or_etag_is_a_conflict(database: Database) {
    let (server, _receiver, cli) = shop(&database).await;
    let mut read = cli.json("streams show orders").await;
    read["tag"] = "mine".into();
    let (file, etag) = (Saved::new(".json", read.to_string()), read["etag"].as_str().unwrap());
    let edit = format!("streams edit orders --file {file}");
    let applied = cli.json(&edit).await;
    assert_eq!(cli.json(&edit).await, applied);

    cli.text("streams edit orders --tag theirs").await;
    cli.fails(&edit, 4, "--force").await;
    for line in [
        "streams edit orders --tag x",
        "streams delete orders",
        "projects edit default --description x",
    ] {
        cli.fails(&format!("{line} --etag {etag}"), 4, "out of date").await;
    }
    assert_eq!(server.get_stream("orders").await.tag, "theirs");
    let forced = cli.json(&format!("{edit} --force")).await;
    assert_eq!(forced["tag"], "mine");
    cli.text(&format!("streams delete orders --etag {}", forced["etag"].as_str().unwrap())).await;
}
