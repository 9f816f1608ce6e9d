//! Who is calling, in which project, and whether their role is enough.

use hookwright_delivery::wire::Refusal;
use hookwright_domain::{
    At, Invalid,
    access::{Caller, KeyHash, Permission, Role},
    name::ProjectId,
};
use hookwright_store::{Catalog, Store};
use http::{HeaderMap, header::AUTHORIZATION};
use tonic::{Code, Status};

use super::OWN_PREFIX;
use crate::Result;

/// The header by which an operator acts in another project.
const PROJECT: &str = "hookwright-project";

/// What a call needs; `None` for health. A new method needs an admin unless its name says it reads.
pub(super) fn permission(path: &str) -> Option<Permission> {
    const READS: [&str; 5] = ["Get", "List", "Count", "Watch", "Preview"];
    if path.starts_with("/grpc.health.v1.Health/") {
        return None;
    }
    Some(match path.strip_prefix(OWN_PREFIX).and_then(|name| name.split_once('/')) {
        None | Some((_, "GetCaller")) => Permission::Identify,
        Some(("ProjectService" | "ClusterService", _)) => Permission::Operate,
        Some(("ApiKeyService", _)) => Permission::Manage,
        Some(("EventService", _)) => Permission::Publish,
        Some((_, method)) if READS.iter().any(|verb| method.starts_with(verb)) => Permission::Read,
        Some(_) => Permission::Manage,
    })
}

/// Finds the caller of a request, and checks that their role grants `permission`.
pub async fn authenticate(
    store: &Store,
    headers: &HeaderMap,
    permission: Permission,
) -> Result<Caller> {
    let hash = headers.get(AUTHORIZATION).map(|value| {
        let bearer = value
            .as_bytes()
            .split_at_checked(7)
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "));
        KeyHash::of(bearer.map_or(&[], |(_, secret)| secret.trim_ascii()))
    });
    // The key may have just been made on another node, or by `hookwright keys`.
    if hash.as_ref().is_some_and(|hash| store.catalog().api_key_by_hash(hash).is_none()) {
        Box::pin(store.refresh()).await?;
    }
    let caller = identify(&store.catalog(), hash.as_ref()).ok_or_else(Refusal::revoked)?;
    if !caller.role.grants(permission) {
        let needed = Role::ALL
            .iter()
            .find(|role| role.grants(permission))
            .map_or("operator", |role| role.name());
        let problem = format!(
            "this key has the role {}; use a key with the role {needed}",
            caller.role.name()
        );
        return Err(Status::permission_denied(problem).into());
    }
    // Projects and nodes belong to no project, so the one that is named may be about to be created.
    if permission == Permission::Operate || !headers.contains_key(PROJECT) {
        return Ok(caller);
    }
    // In a box, so that other calls do not carry its state.
    Box::pin(enter_project(store, headers, caller)).await
}

/// The caller within the project that they name. Only an operator learns whether another one exists.
async fn enter_project(store: &Store, headers: &HeaderMap, caller: Caller) -> Result<Caller> {
    let [name] = Vec::from_iter(headers.get_all(PROJECT))[..] else {
        return Err(Invalid::new("is given more than once; name one project").at(PROJECT).into());
    };
    let id: ProjectId = String::from_utf8_lossy(name.as_bytes()).parse().at(PROJECT)?;
    let find = || store.catalog().project_by_id(&id).map(|project| project.key);
    if caller.role != Role::Operator && find() != Some(caller.project) {
        let problem = "is not this key's project; leave it out, or use an operator's key";
        return Err(Refusal::new(Code::PermissionDenied, PROJECT, problem));
    }
    if find().is_none() {
        store.refresh().await?;
    }
    let project = find().ok_or_else(|| Refusal::not_found(PROJECT, "project", &id))?;
    Ok(Caller { project, ..caller })
}

fn identify(catalog: &Catalog, hash: Option<&KeyHash>) -> Option<Caller> {
    if !catalog.has_api_keys() {
        let project = catalog.project_by_id(&ProjectId::default_project())?.key;
        return Some(Caller { project, role: Role::Operator, key: None });
    }
    let key = catalog.api_key_by_hash(hash?).filter(|key| key.revoked_at.is_none())?;
    Some(Caller { project: key.project, role: key.role, key: Some(key.id.clone()) })
}
