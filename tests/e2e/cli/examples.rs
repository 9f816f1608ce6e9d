//! The clients in `examples/`, each with an API key.

use super::*;

on_sqlite!(the_rust_example_delivers);

async fn with_key(database: &Database) -> (Server, String) {
    let key = database.create_key("default", "admin").await;
    (Server::builder(database).key(&key).start().await, key)
}

fn published_id(output: &str) -> &str {
    output.lines().find_map(|line| line.strip_prefix("published ")).unwrap()
}

async fn the_rust_example_delivers(database: Database) {
    let ((server, key), receiver) = (with_key(&database).await, Receiver::start().await);
    let example =
        std::env::current_exe().unwrap().ancestors().nth(2).unwrap().join("examples/publish");
    assert!(example.is_file(), "run `cargo build --workspace --examples` first");
    let mut command = Command::new(example);
    let output =
        stdout_of(command.args([server.url(), receiver.url()]).env("HOOKWRIGHT_API_KEY", key))
            .await;
    let id = published_id(&output);
    assert_eq!(receiver.webhooks()[0].id(), id);
    assert!(output.ends_with(&format!("delivered {id} with status 200\n")), "{output}");
}

#[tokio::test]
#[ignore = "needs `npm ci` in examples/typescript"]
async fn the_typescript_example_delivers_and_verifies() {
    let (server, key) = with_key(&Database::sqlite().await).await;
    let folder = repository().join("examples/typescript");
    stdout_of(Command::new("npm").args(["run", "build"]).current_dir(&folder)).await;
    let mut command = Command::new("npm");
    command.args(["start", "--", &server.url()]).env("HOOKWRIGHT_API_KEY", key);
    let output = stdout_of(command.current_dir(&folder)).await;
    let id = published_id(&output);
    assert!(output.contains(&format!("verified {id}: {{\"order\":42}}\n")), "{output}");
    assert!(output.ends_with(&format!("delivered {id} with status 204\n")), "{output}");
}
