use futures_util::future::join_all;
use hookwright_harness::{v1::*, *};

use crate::support::*;

on_both_databases!(a_newer_schema_is_refused);
on_postgres!(nodes_that_start_together_migrate_once);
on_sqlite!(
    the_default_database_is_a_new_file_in_the_working_folder,
    a_second_process_on_one_file_is_refused,
    a_backup_taken_under_load_can_be_served,
);

async fn a_newer_schema_is_refused(database: Database) {
    Server::start(&database).await.terminate().await;
    let future =
        "INSERT INTO hookwright_migrations (version, applied_at) VALUES ('m9999_future', 0)";
    database.execute(future).await;

    let message = Server::builder(&database).refusal().await;
    assert!(message.contains("newer"), "{message}");
}

async fn nodes_that_start_together_migrate_once(database: Database) {
    let nodes = join_all((0..4).map(|_| Server::start(&database))).await;
    for node in &nodes {
        let projects = node.projects().list_projects(ListProjectsRequest::default()).await.answer();
        assert_eq!(projects.projects.len(), 1);
    }
}

async fn the_default_database_is_a_new_file_in_the_working_folder(database: Database) {
    let mut serve = hookwright(&["serve", "--listen", "127.0.0.1:0"]);
    let mut process = Process::spawn(serve.current_dir(database.folder()));
    process.wait_for_output("Hookwright listens on ").await;

    assert!(Api::new(process.stdout().split_whitespace().last().unwrap()).is_serving().await);
    assert!(database.folder().join("hookwright.db").exists());
}

async fn a_second_process_on_one_file_is_refused(database: Database) {
    let (server, receiver) = shop(&database).await;
    std::os::unix::fs::symlink(database.sqlite_file().unwrap(), database.folder().join("link.db"))
        .unwrap();

    for url in [database.url(), "sqlite://link.db"] {
        let message = Server::builder(&database).database_url(url).refusal().await;
        assert!(message.contains("another") && message.contains("PostgreSQL"), "{message}");
    }
    server.publish_one("orders", event("{}")).await;
    receiver.wait_for(1).await;
}

async fn a_backup_taken_under_load_can_be_served(database: Database) {
    let (mut server, receiver) = shop(&database).await;
    server.create_stream(stream("load", &[])).await;
    server.pause_stream("orders").await;
    server.publish("orders", numbered_events(0..100)).await;
    let copy = Database::sqlite().await;
    let backup = || {
        let mut command = hookwright(&["backup", "--database", database.url()]);
        command.arg(copy.sqlite_file().unwrap());
        command
    };

    let load = async {
        loop {
            server.publish("load", numbered_events(0..10)).await;
        }
    };
    let mut first = backup();
    tokio::select! {
        _ = load => {}
        _ = stdout_of(&mut first) => {}
    }
    assert!(!backup().output().await.unwrap().status.success(), "it must not overwrite a file");
    server.kill().await;

    let restored = Server::start(&copy).await;
    assert_eq!(restored.events_of("load").await.len() % 10, 0, "a batch is all or nothing");
    restored.resume_stream("orders").await;
    assert_each_once(&receiver.wait_for(100).await, 100);
}
