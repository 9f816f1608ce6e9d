# From the root of the repository: docker build --file deploy/Dockerfile --tag hookwright .

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo install --locked --profile dist --path crates/hookwright --root /out --target-dir target \
    && mkdir /out/state

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /out/bin/hookwright /usr/local/bin/hookwright
COPY --from=build --chown=10001:10001 /out/state /var/lib/hookwright
USER 10001:10001
# The default database is hookwright.db in the working directory.
WORKDIR /var/lib/hookwright
# The server refuses this address until an API key exists: run `keys create` first.
ENV HOOKWRIGHT_LISTEN=0.0.0.0:50051
EXPOSE 50051
ENTRYPOINT ["hookwright"]
CMD ["serve"]
