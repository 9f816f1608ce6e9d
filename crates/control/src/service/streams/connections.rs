//! `AddConnection` and `RemoveConnection`. Each changes the list as it is once the configuration is
//! locked, so calls at the same time do not undo each other.

use hookwright_api::v1;
use hookwright_delivery::wire::Refusal;
use hookwright_domain::{
    At, Invalid,
    access::Caller,
    expression::{Filter, Transform},
    stream::{Connection, Stream},
};
use hookwright_store::Change;
use tonic::Code;

use super::show;
use crate::{
    Api, Result,
    convert::stream::{check_size, read_connection},
    etag,
    evm::streams::{settle, test},
    mask,
    service::precondition,
};

const DESTINATION: &str = "connection.destination_id";

pub(super) async fn add_connection(
    api: &Api,
    caller: Caller,
    request: v1::AddConnectionRequest,
) -> Result<v1::Stream> {
    let before = api.live_stream(&caller, "stream_id", &request.stream_id)?;
    let missing = || Invalid::new("is required; give it a `destination_id`").at("connection");
    let given = request.connection.ok_or_else(missing)?;
    if given.success_rate != 0 {
        return Err(mask::output_only().at("connection.success_rate").into());
    }
    let (id, filter, transform) = api
        .store
        .router
        .evaluate(before.tenant(), || read_connection(&given))
        .await
        .at("connection")?;
    let unconnected = |stream: &Stream| {
        let key = api.destination(&caller, DESTINATION, id.as_str())?.key;
        if stream.connections.iter().all(|route| route.connection.destination != key) {
            return Ok(key);
        }
        let problem = format!(
            "the stream {} is connected to {id} already; update the stream to change that connection",
            stream.id
        );
        Err(Refusal::new(Code::AlreadyExists, DESTINATION, problem))
    };
    if before.is_evm() && !request.skip_test_webhook {
        test(api, &before.id, vec![unconnected(&before)?], DESTINATION).await?;
    }
    settle(api, &before).await;

    let tx = api.begin(&caller).await?;
    let stream = api.live_stream(&caller, "stream_id", &request.stream_id)?;
    let mut connections = connections_of(&stream);
    connections.push(Connection { destination: unconnected(&stream)?, filter, transform });
    let bytes = connections.iter().map(|it| {
        it.filter.as_ref().map_or("", Filter::source).len()
            + it.transform.as_ref().map_or("", Transform::source).len()
    });
    check_size(connections.len(), bytes.sum()).map_err(|limit| {
        precondition("connection", format!("does not fit: with it, the list {}", limit.problem()))
    })?;
    save(api, tx, &stream, connections).await
}

pub(super) async fn remove_connection(
    api: &Api,
    caller: Caller,
    request: v1::RemoveConnectionRequest,
) -> Result<v1::Stream> {
    let v1::RemoveConnectionRequest { stream_id, destination_id } = request;
    settle(api, &*api.live_stream(&caller, "stream_id", &stream_id)?).await;

    let tx = api.begin(&caller).await?;
    let stream = api.live_stream(&caller, "stream_id", &stream_id)?;
    let id = destination_id.parse().at("destination_id")?;
    let key = api.store.catalog().destination_by_id(caller.project, &id).map(|found| found.key);
    let mut connections = connections_of(&stream);
    connections.retain(|connection| Some(connection.destination) != key);
    if connections.len() == stream.connections.len() {
        let problem = format!("the stream {stream_id} has no connection to {id}; check the id");
        return Err(Refusal::new(Code::NotFound, "destination_id", problem));
    }
    save(api, tx, &stream, connections).await
}

pub(super) fn connections_of(stream: &Stream) -> Vec<Connection> {
    stream.connections.iter().map(|route| route.connection.clone()).collect()
}

async fn save(
    api: &Api,
    mut tx: Change,
    stream: &Stream,
    connections: Vec<Connection>,
) -> Result<v1::Stream> {
    let updated_at = etag::update_time(stream.updated_at, tx.now);
    tx.connect(Stream { updated_at, ..stream.clone() }, connections).await?;
    tx.commit().await?;
    show(api, stream.key).await
}
