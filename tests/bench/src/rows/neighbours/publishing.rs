//! Abuses that publish too much.

use std::time::Instant;

use anyhow::{Result, ensure};
use hookwright_api::v1::{
    Quota, Stream, UpdateStreamRequest, stream_service_client::StreamServiceClient,
};

use super::scene::{LARGE_JSON, NOISY, Observed, SMALL_JSON, Scene};
use crate::{
    load::{self, Load},
    receiver::{Answer, Receiver},
};

const MIB: usize = 1 << 20;

pub async fn wide(scene: &Scene<'_>) -> Result<Observed> {
    scene.create_noisy(&scene.site.receiver, 100, |_, _| {}).await?;
    let events = scene.options.scaled(1000).min(1000);
    let abuse = scene.repeat(2, move |abuser, turn| async move {
        abuser.publish(turn, NOISY, vec![load::event(SMALL_JSON); events]).await.map(drop)
    });
    scene.watch(abuse).await
}

pub async fn huge(scene: &Scene<'_>) -> Result<Observed> {
    scene.create_noisy(&scene.site.receiver, 1, |_, _| {}).await?;
    // A little under 1 MiB each leaves room for the rest of the message.
    let event = load::event(&noise(MIB - 1024));
    let abuse = scene.repeat(8, move |abuser, turn| {
        let events = vec![event.clone(); 16];
        async move { abuser.publish(turn, NOISY, events).await.map(drop) }
    });
    scene.watch(abuse).await
}

pub async fn over_quota(scene: &Scene<'_>) -> Result<Observed> {
    scene.create_noisy(&scene.site.receiver, 1, |_, _| {}).await?;
    let quota = Some(Quota { max_events_per_second: 100.0, ..Default::default() });
    let stream = Some(Stream { id: NOISY.to_owned(), quota, ..Default::default() });
    let mut client = StreamServiceClient::new(scene.abuser.api.channel(0));
    client.update_stream(UpdateStreamRequest { stream, ..Default::default() }).await?;
    let abuse = scene.repeat(64, move |abuser, turn| async move {
        abuser.publish(turn, NOISY, vec![load::event(&load::PAYLOAD)]).await.map(drop)
    });
    scene.watch(abuse).await
}

pub async fn hanging_fan_out(scene: &Scene<'_>) -> Result<Observed> {
    let hanging = Receiver::start(Answer::Never).await?;
    scene.create_noisy(&hanging, scene.options.scaled(300), |_, _| {}).await?;
    let event = load::event(&noise(MIB));
    let abuse = async {
        scene.fill(NOISY, event, 20).await?;
        tokio::time::sleep(scene.length()).await;
        ensure!(hanging.count() > 0, "no request reached a hanging endpoint");
        scene.count_webhooks(hanging.count());
        // This ends the abuse, so that a quiet event which it holds up is late rather than lost.
        drop(hanging);
        Ok(())
    };
    scene.watch(abuse).await
}

pub async fn transform(scene: &Scene<'_>) -> Result<Observed> {
    const CONNECTIONS: usize = 16;
    let transform = r#"{"skus": payload.items.map(item, item.sku).size()}"#;
    let receiver = &scene.site.receiver;
    scene.create_noisy(receiver, CONNECTIONS, |_, it| it.transform = transform.to_owned()).await?;
    let (event, events) = (load::event(&LARGE_JSON), scene.options.scaled(100));
    let abuse = async {
        scene.fill(NOISY, event, events).await?;
        scene.linger_for_webhooks(events * CONNECTIONS).await?;
        ensure!(receiver.count() > 0, "no event came through a transform");
        Ok(())
    };
    scene.watch(abuse).await
}

/// Repeats `load` for twice the usual length, since the harm of an open transaction builds up.
pub async fn steady(scene: &Scene<'_>, load: Load) -> Result<Observed> {
    let abuse = async {
        let end = Instant::now() + 2 * scene.length();
        while Instant::now() < end {
            let receipt =
                scene.site.deliver(Load { events: load.events.div_ceil(4), ..load }).await?;
            scene.count_webhooks(receipt.latencies.len());
        }
        Ok(())
    };
    scene.watch(abuse).await
}

/// Text that does not compress away.
fn noise(bytes: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(bytes).collect()
}
