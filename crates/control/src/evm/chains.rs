//! `ChainService`.

use hookwright_api::v1;
use hookwright_delivery::wire::{self, Refusal};
use hookwright_domain::{
    At, Invalid,
    access::Caller,
    chain::{self, Chain, ChainKey, DEFAULT_POLL_INTERVAL, Finality, Settings},
    name::StreamId,
    target::TargetUrl,
    time::Timestamp,
};
use hookwright_evm::source;

use super::addresses::{add_spam_contracts, list_spam_contracts, remove_spam_contracts};
use crate::{
    Api, Result, convert,
    mask::{self, Resource},
    paging::{Pager, pager},
    service::{precondition, service, taken},
};

service!(v1::chain_service_server::ChainService {
    create_chain(CreateChainRequest) -> v1::Chain;
    get_chain(GetChainRequest) -> v1::Chain;
    list_chains(ListChainsRequest) -> v1::ListChainsResponse;
    update_chain(UpdateChainRequest) -> v1::Chain;
    delete_chain(DeleteChainRequest) -> ();
    add_spam_contracts(AddSpamContractsRequest) -> v1::AddSpamContractsResponse;
    remove_spam_contracts(RemoveSpamContractsRequest) -> v1::RemoveSpamContractsResponse;
    list_spam_contracts(ListSpamContractsRequest) -> v1::ListSpamContractsResponse;
});

impl Resource for v1::Chain {
    const NAME: &str = "Chain";
    const FIELD: &str = "chain";
    const OUTPUT_ONLY: &[&str] = &[
        "head_block",
        "processed_block",
        "confirmed_block",
        "lag_blocks",
        "lag",
        "last_error",
        "last_error_time",
        "create_time",
        "update_time",
    ];
}

fn read(given: v1::Chain, old: &[TargetUrl]) -> Result<(Vec<TargetUrl>, Settings), Invalid> {
    chain::check_id(given.id).at("id")?;
    let urls = chain::parse_urls(&given.rpc_urls, old).at("rpc_urls")?;
    let finality = match (given.confirmations, given.use_finalized_tag) {
        (None, false) => Finality::default_for(given.id),
        (Some(depth), false) => Finality::Depth(depth),
        (None, true) => Finality::FinalizedTag,
        (Some(_), true) => {
            return Err(Invalid::new("cannot go with `use_finalized_tag`; set one of the two")
                .at("confirmations"));
        }
    };
    let poll_interval =
        convert::duration_or(given.poll_interval, DEFAULT_POLL_INTERVAL).at("poll_interval")?;
    Ok((urls, Settings { finality, poll_interval, description: given.description }.checked()?))
}

fn write(chain: &Chain) -> v1::Chain {
    let (progress, settings) = (&chain.progress, &chain.settings);
    let (last_error, error_time) = progress.error.clone().unzip();
    v1::Chain {
        id: chain.id,
        rpc_urls: chain.urls.iter().map(chain::hide).collect(),
        confirmations: match settings.finality {
            Finality::Depth(depth) => Some(depth),
            Finality::FinalizedTag => None,
        },
        poll_interval: Some(wire::duration(settings.poll_interval)),
        use_finalized_tag: settings.finality == Finality::FinalizedTag,
        description: settings.description.clone(),
        head_block: progress.head,
        processed_block: progress.processed,
        confirmed_block: progress.confirmed,
        lag_blocks: chain.lag_blocks(),
        lag: Some(wire::duration(chain.lag(Timestamp::now()))),
        last_error: last_error.unwrap_or_default(),
        last_error_time: error_time.map(wire::timestamp),
        create_time: Some(wire::timestamp(chain.created_at)),
        update_time: Some(wire::timestamp(chain.updated_at)),
    }
}

fn found(chain: Option<Chain>, field: &str, id: u64) -> Result<Chain> {
    chain::check_id(id).at(field)?;
    chain.ok_or_else(|| Refusal::not_found(field, "chain", id))
}

/// A stream of the caller that follows the chain `id` and passes `test`.
fn follower(
    api: &Api,
    caller: &Caller,
    id: u64,
    test: fn(&source::Settings) -> bool,
) -> Option<StreamId> {
    let streams: Vec<_> = api
        .store
        .catalog()
        .streams(caller.project, None)
        .filter(|one| one.is_evm())
        .cloned()
        .collect();
    let follows = |settings: source::Settings| settings.chain_ids.contains(&id) && test(&settings);
    streams
        .iter()
        .find(|stream| source::Settings::of(stream).is_some_and(follows))
        .map(|stream| stream.id.clone())
}

async fn create_chain(
    api: &Api,
    caller: Caller,
    request: v1::CreateChainRequest,
) -> Result<v1::Chain> {
    let given = mask::created(request.chain)?;
    let (project, id) = (caller.project, given.id);
    let (urls, settings) = read(given, &[]).at("chain")?;
    let free = |old: Option<Chain>| old.map_or(Ok(()), |_| Err(taken("chain.id", "chain", id)));
    free(api.store.chains.get(project, id).await?)?;
    let start = api.evm.check_nodes(id, &urls, &[], settings.finality).await.at("chain")?;
    let start = start.ok_or_else(|| Invalid::new("is empty; give a node").at("chain.rpc_urls"))?;

    let mut tx = api.begin(&caller).await?;
    free(tx.chain(project, id).await?)?;
    let (key, progress) = (ChainKey(tx.new_key()), start.progress);
    let chain = Chain {
        key,
        project,
        id,
        urls,
        settings,
        progress,
        created_at: tx.now,
        updated_at: tx.now,
    };
    tx.put_chain(&chain).await?;
    tx.put_block_hashes(key, &start.hashes, 0).await?;
    tx.commit().await?;
    Ok(write(&chain))
}

async fn get_chain(api: &Api, caller: Caller, request: v1::GetChainRequest) -> Result<v1::Chain> {
    Ok(write(&found(api.store.chains.get(caller.project, request.id).await?, "id", request.id)?))
}

async fn list_chains(
    api: &Api,
    caller: Caller,
    mut request: v1::ListChainsRequest,
) -> Result<v1::ListChainsResponse> {
    let pager: Pager<u64> = pager!(caller, request)?;
    let mut chains =
        api.store.chains.list(caller.project, pager.last.unwrap_or(0), pager.size + 1).await?;
    let more = chains.len() > pager.size;
    chains.truncate(pager.size);
    let next_page_token = pager.token(chains.last().filter(|_| more).map(|chain| chain.id));
    Ok(v1::ListChainsResponse { chains: chains.iter().map(write).collect(), next_page_token })
}

/// The nodes are asked before the configuration is locked, and again if the chain changes meanwhile.
async fn update_chain(
    api: &Api,
    caller: Caller,
    request: v1::UpdateChainRequest,
) -> Result<v1::Chain> {
    let given = mask::required(request.chain)?;
    let (project, id) = (caller.project, given.id);
    loop {
        let base = found(api.store.chains.get(project, id).await?, "chain.id", id)?;
        let old = write(&base);
        let mut merged = mask::merge(&old, &given, request.update_mask.as_ref())?;
        // A new way to confirm turns the old one off.
        if merged.confirmations.is_some() && old.use_finalized_tag {
            merged.use_finalized_tag = false;
        } else if merged.use_finalized_tag && merged.confirmations == old.confirmations {
            merged.confirmations = None;
        }
        let newly_tagged = merged.use_finalized_tag && !old.use_finalized_tag;
        let (urls, settings) = read(merged, &base.urls).at("chain")?;
        let known = if newly_tagged { &[][..] } else { &base.urls };
        api.evm.check_nodes(id, &urls, known, settings.finality).await.at("chain")?;
        let new = Chain { urls, settings, ..base.clone() };
        if new.urls != base.urls
            && let Some(stream) = follower(api, &caller, id, |source| source.include_internal_txs)
            && let Some(cause) = api.evm.refusal_to_trace(&new).await
        {
            let problem = format!(
                "give no traces, which the stream {stream} needs ({cause}); add a node that does"
            );
            return Err(Invalid::new(problem).at("chain.rpc_urls").into());
        }

        let mut tx = api.begin(&caller).await?;
        let current = found(tx.chain(project, id).await?, "chain.id", id)?;
        if (current.key, &current.urls, &current.settings) == (base.key, &base.urls, &base.settings)
        {
            let new = Chain { progress: current.progress, updated_at: tx.now, ..new };
            tx.put_chain(&new).await?;
            tx.commit().await?;
            return Ok(write(&new));
        }
    }
}

async fn delete_chain(api: &Api, caller: Caller, request: v1::DeleteChainRequest) -> Result<()> {
    let mut tx = api.begin(&caller).await?;
    let chain = found(tx.chain(caller.project, request.id).await?, "id", request.id)?;
    if let Some(stream) = follower(api, &caller, chain.id, |_| true) {
        let problem =
            format!("the stream {stream} follows this chain; change or delete that first");
        return Err(precondition("id", problem));
    }
    tx.delete_chain(chain.key).await?;
    Ok(tx.commit().await?)
}
