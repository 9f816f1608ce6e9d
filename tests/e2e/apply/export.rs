//! `hookwright export`.

use hookwright_harness::v1::{event::Body, *};

use super::*;

on_sqlite!(an_export_fits_its_own_server_and_an_empty_one, any_text_survives_an_export);

async fn an_export_fits_its_own_server_and_an_empty_one(database: Database) {
    let project = Workspace::start(&database).await;
    project.assert_matches(&project.run("export").await.ok()).await;
    project.apply(FULL, "").await.ok();
    let file = project.run("export").await.ok();
    for secret in
        ["node-key", "first-value", "password", "sales", "partner-secret", "whsec_", "/in/"]
    {
        assert!(!file.contains(secret), "{secret} in {file}");
    }
    project.assert_matches(&file).await;

    let other = Database::sqlite().await;
    let mut copy = Workspace::start(&other).await;
    copy.apply(&file, "").await.fails(2, "(not set: DESTINATION_SHOP_SECRET)");
    for name in file.lines().filter_map(|line| line.strip_prefix("#   ")) {
        let url = format!("http://{}/key", project.node.server.address());
        copy.set(name, if name.contains("RPC_URLS") { &url } else { "from:variable" });
    }
    copy.apply(&file, "").await.ok();
    assert_eq!(copy.run("export").await.ok(), file);
    assert!(project.receiver.webhooks()[1].is_signed_with("from:variable"));
}

fn awkward(random: &mut fastrand::Rng, is_one_line: bool) -> String {
    const PRINTABLE: &str = "a=no=null=~=1e3=0x1= =: =:= #=- =? ='=\"=\\=$=${A}=$${={=]=,=*=&=!=\
                             |=>=%=<<=---=...=***=é=😀=\u{a0}=\
                             \u{200d}=\u{202e}=\u{feff}=\u{ffff}=\u{e0041}";
    const CONTROLS: &str = "\n=\n=\n=\n=\n\n=\n =\r\n=\t=\0=\x1a=\x1b[2J=\u{85}=\u{9b}=\u{2028}";
    let controls = CONTROLS.split('=').filter(|_| !is_one_line);
    let parts: Vec<_> = PRINTABLE.split('=').chain(controls).collect();
    (0..random.usize(..6)).map(|_| parts[random.usize(..parts.len())]).collect()
}

async fn any_text_survives_an_export(database: Database) {
    let (project, mut random) = (Workspace::start(&database).await, fastrand::Rng::with_seed(1));
    project.server.create_stream(stream("1e3", &[])).await;
    for number in 0..150 {
        let mut line = || awkward(&mut random, true);
        let attributes = (0..8).map(|_| (line(), line())).filter(|it| !it.0.is_empty()).collect();
        let body = Some(Body::Payload(awkward(&mut random, false)));
        let schedule = Some(Schedule {
            id: format!("0{number}"),
            stream_id: "1e3".into(),
            cron: "0 0 1 1 *".into(),
            description: awkward(&mut random, true),
            event: Some(Event { body, attributes, ..Default::default() }),
            ..Default::default()
        });
        project
            .server
            .schedules()
            .create_schedule(CreateScheduleRequest { schedule })
            .await
            .answer();
    }
    let is_inert =
        |text: &str| !text.contains(|c: char| c != '\n' && c.is_control() || c == '\u{202e}');
    let file = project.run("export").await.ok();
    assert!(is_inert(&file));
    assert_eq!(project.apply(&file, "--prune").await.ok(), "Nothing to change.\n");
    let diff = project.apply(&file.replace("- id: '0", "- id: 'new"), "--dry-run").await.ok();
    assert!(
        is_inert(&diff)
            && diff.ends_with("150 to create, 0 to update, 0 to delete, 2 unchanged.\n")
    );
}
