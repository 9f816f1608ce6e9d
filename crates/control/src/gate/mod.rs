//! What happens to a call before its service sees it: authentication, the role check and the limits
//! on its size.

mod auth;
mod body;
mod calls;
mod publish;
mod shape;

use std::sync::Arc;

pub use auth::authenticate;
use axum::{
    extract::{Request, State},
    middleware::{Next, from_fn_with_state},
    response::Response,
};
use hookwright_delivery::Telemetry;
use hookwright_store::Store;
pub use publish::Publisher;
pub(crate) use shape::DESCRIPTORS;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Status, service::Routes};

use crate::{Api, Result};

const OWN_PREFIX: &str = "/hookwright.v1.";
const PUBLISH: &str = "/hookwright.v1.EventService/Publish";

struct Gate {
    store: Arc<Store>,
    telemetry: Arc<Telemetry>,
    /// The bytes of the calls under way.
    memory: Arc<Semaphore>,
}

pub(crate) fn guard(routes: Routes, api: Api) -> (Routes, Publisher) {
    let memory = Arc::new(Semaphore::new(body::MEMORY_BYTES));
    let gate =
        Arc::new(Gate { store: api.store.clone(), telemetry: api.telemetry.clone(), memory });
    // `with_state` builds each route's stack once, where it would be built for every call.
    let router = routes.into_axum_router().layer(from_fn_with_state(gate.clone(), pass));
    (router.with_state(()).into(), Publisher { api, gate })
}

async fn pass(State(gate): State<Arc<Gate>>, mut request: Request, next: Next) -> Response {
    let method = calls::method(request.uri().path());
    let response = match gate.admit(&mut request).await {
        Ok(_memory) => next.run(request).await,
        Err(refusal) => Status::from(refusal).into_http(),
    };
    if let Some(method) = method {
        gate.telemetry.metrics.answered(method, calls::code(&response));
    }
    response
}

impl Gate {
    async fn admit(&self, request: &mut Request) -> Result<Option<OwnedSemaphorePermit>> {
        let path = request.uri().path();
        let Some(permission) = auth::permission(path) else { return Ok(None) };
        let own = path.starts_with(OWN_PREFIX);
        // A call sees every change that returned before it, on any node. A publish checks that in
        // its commit instead.
        if own && path != PUBLISH && self.store.is_clustered() {
            self.store.refresh().await?;
        }
        let caller = authenticate(&self.store, request.headers(), permission).await?;
        request.extensions_mut().insert(caller);
        if !own {
            return Ok(None);
        }
        let mut body = std::mem::take(request.body_mut());
        let uri = request.uri().clone();
        let (message, memory) = body::read(uri.path(), &mut body, &self.memory).await?;
        *request.body_mut() = message.into();
        Ok(Some(memory))
    }
}
