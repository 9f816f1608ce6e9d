//! What happens to a call before its service sees it: authentication, the role check and the limits
//! on its size.

mod auth;
mod body;
mod calls;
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
pub(crate) use shape::DESCRIPTORS;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Status, service::Routes};

use crate::Result;

const OWN_PREFIX: &str = "/hookwright.v1.";
const PUBLISH: &str = "/hookwright.v1.EventService/Publish";

struct Gate {
    store: Arc<Store>,
    telemetry: Arc<Telemetry>,
    /// The bytes of the calls under way.
    memory: Arc<Semaphore>,
}

pub(crate) fn guard(routes: Routes, store: Arc<Store>, telemetry: Arc<Telemetry>) -> Routes {
    let gate =
        Arc::new(Gate { store, telemetry, memory: Arc::new(Semaphore::new(body::MEMORY_BYTES)) });
    // `with_state` builds each route's stack once, where it would be built for every call.
    routes.into_axum_router().layer(from_fn_with_state(gate, pass)).with_state(()).into()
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
        if own { body::read(request, &self.memory).await.map(Some) } else { Ok(None) }
    }
}
