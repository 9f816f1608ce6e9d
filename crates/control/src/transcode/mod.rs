//! Serves each gRPC call as HTTP and JSON, at the route that its `google.api.http` option gives.
