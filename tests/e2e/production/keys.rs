use hookwright_harness::{
    v1::{api_key::Role, *},
    *,
};

use crate::support::*;

on_both_databases!(
    the_first_key_closes_a_running_server_and_the_command_line_revokes_it,
    a_key_is_shown_once_and_never_outranks_its_maker,
    revoking_a_key_ends_its_open_streams,
    projects_keep_equal_names_apart,
    a_project_is_deleted_only_when_empty_and_takes_its_keys_along,
);
on_sqlite!(without_a_key_the_server_refuses_any_address_but_loopback);

async fn caller(api: &Api) -> Call<Caller> {
    api.keys().get_caller(GetCallerRequest {}).await
}

async fn the_first_key_closes_a_running_server_and_the_command_line_revokes_it(database: Database) {
    let server = Server::start(&database).await;
    assert_eq!(caller(&server).await.answer().project_id, "default");

    let secret = database.create_key("default", "operator").await;
    until("the server to ask for a key", async || caller(&server).await.is_err()).await;
    let operator = server.with_key(&secret);
    let id = caller(&operator).await.answer().api_key_id;
    assert!(server.is_serving().await, "health needs no key");
    assert_eq!(server.http_get("/metrics").await.status(), 401);

    let listed = stdout_of(&mut hookwright(&["keys", "list", "--database", database.url()])).await;
    assert!(listed.contains(&id) && !listed.contains(&secret), "{listed}");
    stdout_of(&mut hookwright(&["keys", "revoke", "--database", database.url(), &id])).await;
    until("the key to stop working", async || caller(&operator).await.is_err()).await;
    caller(&server).await.refused(Code::Unauthenticated);
}

async fn a_key_is_shown_once_and_never_outranks_its_maker(database: Database) {
    let server = Server::start(&database).await;
    assert!(create_key(&server, "", Role::Viewer).await.is_err(), "it would lock everybody out");
    let operator = server.with_key(&create_key(&server, "", Role::Operator).await.answer().secret);
    caller(&server).await.refused(Code::Unauthenticated);
    let admin = operator.with_key(&create_key(&operator, "", Role::Admin).await.answer().secret);

    create_key(&admin, "", Role::Operator).await.refused(Code::PermissionDenied);
    create_key(&admin, "", Role::Unspecified).await.invalid("api_key.role");
    let id = caller(&operator).await.answer().api_key_id;
    admin.keys().revoke_api_key(RevokeApiKeyRequest { id }).await.refused(Code::PermissionDenied);

    let viewer = create_key(&admin, "", Role::Viewer).await.answer();
    assert!(viewer.secret.starts_with("hwk_"));
    assert_eq!(caller(&admin.with_key(&viewer.secret)).await.answer().role(), Role::Viewer);
    let request = ListApiKeysRequest { page_size: 1, ..Default::default() };
    let listed = all_pages!(operator.keys(), list_api_keys, request, api_keys);
    assert_eq!(listed.iter().map(|key| &*key.secret).collect::<Vec<_>>(), [""; 3]);
}

async fn revoking_a_key_ends_its_open_streams(database: Database) {
    let server = with_operator(&database).await;
    let viewer = create_key(&server, "", Role::Viewer).await.answer();
    let watch = Watch::from_now(&server.with_key(&viewer.secret)).await;

    let revoked =
        server.keys().revoke_api_key(RevokeApiKeyRequest { id: viewer.id }).await.answer();

    assert!(revoked.revoke_time.is_some());
    assert_eq!(watch.end().await, Code::Unauthenticated);
}

async fn projects_keep_equal_names_apart(database: Database) {
    let server = with_operator(&database).await;
    let mut tenants = Vec::new();
    for id in ["acme", "globex"] {
        let (admin, receiver) = (new_project(&server, id).await, Receiver::start().await);
        admin.connect("orders", destination("shop", &receiver.url())).await;
        tenants.push((Watch::from_now(&admin).await, admin, receiver));
    }
    for (watch, admin, receiver) in &mut tenants {
        let id = admin
            .publish_one("orders", Event { idempotency_key: "same".into(), ..event("{}") })
            .await;
        assert_eq!(watch.take(1).await[0].event_id, id);
        assert_eq!(receiver.webhooks().iter().map(Webhook::id).collect::<Vec<_>>(), [id]);
        assert_eq!(admin.attempts_of("").await.len(), 1);
    }
    assert_eq!(server.events_of("").await, []);
}

async fn a_project_is_deleted_only_when_empty_and_takes_its_keys_along(database: Database) {
    let server = with_operator(&database).await;
    let admin = new_project(&server, "acme").await;
    admin.create_stream(stream("orders", &[])).await;
    admin.publish_one("orders", event("{}")).await;
    let delete = async |id: &str| {
        server
            .projects()
            .delete_project(DeleteProjectRequest { id: id.into(), ..Default::default() })
            .await
    };

    delete("default").await.refused(Code::FailedPrecondition);
    delete("acme").await.refused(Code::FailedPrecondition);
    admin
        .streams()
        .delete_stream(DeleteStreamRequest { id: "orders".into(), ..Default::default() })
        .await
        .answer();
    delete("acme").await.answer();

    let successor = new_project(&server, "acme").await;
    caller(&admin).await.refused(Code::Unauthenticated);
    assert_eq!(successor.events_of("").await, [], "a new project inherits nothing with its name");
}

async fn without_a_key_the_server_refuses_any_address_but_loopback(database: Database) {
    let message = Server::builder(&database).flags(&["--listen", "0.0.0.0:0"]).refusal().await;
    assert!(message.contains("keys create"), "{message}");
}
