-- Times are milliseconds since 1970. Ids of events, deliveries and jobs rise with time.
--
-- Some indexes say `WHERE x IS NOT NULL` of a column that is never null. Only a query that tests
-- `x` can use such an index, so a plan that PostgreSQL made for an empty table stays right for a
-- full one.

-- One row. Updating it is the write lock of the whole cluster.
CREATE TABLE counters (
    id BIGINT PRIMARY KEY,
    -- Rises with each change to the configuration. A changed row carries the new value.
    revision BIGINT NOT NULL,
    -- Rises in the order of commits. It numbers attempts and ordered deliveries.
    clock BIGINT NOT NULL,
    -- The highest number of an attempt that retention has removed.
    pruned BIGINT NOT NULL,
    epoch BIGINT NOT NULL,
    -- Sealed with the master key, if there is one.
    key_check BYTES
);
INSERT INTO counters (id, revision, clock, pruned, epoch) VALUES (1, 0, 0, 0, 0);

CREATE TABLE projects (
    key BIGINT PRIMARY KEY,
    id NAME NOT NULL,
    description TEXT NOT NULL,
    deleted BOOLEAN NOT NULL,
    created_at BIGINT NOT NULL,
    revision BIGINT NOT NULL
);
CREATE INDEX projects_by_revision ON projects (revision);

CREATE TABLE api_keys (
    id NAME PRIMARY KEY,
    project BIGINT NOT NULL,
    role INTEGER NOT NULL,
    description TEXT NOT NULL,
    hash TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    revoked_at BIGINT,
    revision BIGINT NOT NULL
);
CREATE INDEX api_keys_by_revision ON api_keys (revision);

CREATE TABLE destinations (
    key BIGINT PRIMARY KEY,
    project BIGINT NOT NULL,
    id NAME NOT NULL,
    -- The URL, headers and secrets, sealed. Null once deleted.
    endpoint BYTES,
    settings TEXT NOT NULL,
    disabled TEXT,
    breaker_opened_at BIGINT,
    breaker_resets BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    revision BIGINT NOT NULL
);
CREATE INDEX destinations_by_revision ON destinations (revision);

CREATE TABLE streams (
    key BIGINT PRIMARY KEY,
    project BIGINT NOT NULL,
    id NAME NOT NULL,
    settings TEXT NOT NULL,
    health TEXT NOT NULL,
    deleted BOOLEAN NOT NULL,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    revision BIGINT NOT NULL
);
CREATE INDEX streams_by_revision ON streams (revision);

-- Each pair of a stream and a destination that was ever connected.
CREATE TABLE routes (
    key BIGINT PRIMARY KEY,
    project BIGINT NOT NULL,
    stream BIGINT NOT NULL,
    destination BIGINT NOT NULL,
    filter TEXT,
    transform TEXT,
    -- Null once the connection is removed.
    position INTEGER,
    revision BIGINT NOT NULL
);
CREATE INDEX routes_by_revision ON routes (revision);

CREATE TABLE success_rates (
    route BIGINT PRIMARY KEY,
    round BIGINT NOT NULL,
    rate BIGINT NOT NULL
) NARROW;

CREATE TABLE events (
    project BIGINT NOT NULL,
    id BIGINT NOT NULL,
    nonce BIGINT NOT NULL,
    stream BIGINT NOT NULL,
    state BIGINT NOT NULL,
    deliver_at BIGINT,
    chain_id BIGINT,
    block_number BIGINT,
    block_hash NAME,
    event_type NAME NOT NULL,
    idempotency_key NAME,
    -- JSON of the fields that no query reads.
    details TEXT,
    payload BYTES NOT NULL,
    PRIMARY KEY (project, id)
);
CREATE INDEX events_by_stream ON events (stream, id) WHERE stream IS NOT NULL;
CREATE INDEX events_by_type ON events (event_type, project, id) WHERE event_type IS NOT NULL;
-- `stream + 0` keeps a lookup by key away from `events_by_stream`.
CREATE UNIQUE INDEX events_by_key ON events (idempotency_key, (stream + 0))
    WHERE idempotency_key IS NOT NULL;
CREATE INDEX events_by_chain ON events (chain_id, project, id) WHERE chain_id IS NOT NULL;
CREATE INDEX events_by_block ON events (block_number, project, id) WHERE block_number IS NOT NULL;
CREATE INDEX scheduled_events_by_time ON events (deliver_at, id) WHERE state = 1;
CREATE INDEX scheduled_events ON events (state, project, id) WHERE state = 1;

-- The transactions that an event of a chain reports.
CREATE TABLE event_transactions (
    hash NAME NOT NULL,
    event BIGINT NOT NULL,
    PRIMARY KEY (hash, event)
) NARROW;
CREATE INDEX event_transactions_by_event ON event_transactions (event);

-- Unfinished deliveries.
CREATE TABLE queue (
    id BIGINT PRIMARY KEY,
    project BIGINT NOT NULL,
    route BIGINT NOT NULL,
    event BIGINT NOT NULL,
    nonce BIGINT NOT NULL,
    -- Null if not a replay, else the delivery that is replayed, or 0 for an event or a block.
    replay_of BIGINT,
    attempts BIGINT NOT NULL,
    -- The highest time there is while it waits behind its ordering key.
    due_at BIGINT NOT NULL,
    size BIGINT NOT NULL,
    position BIGINT,
    ordering_key NAME
) NARROW;
CREATE INDEX queue_by_time ON queue (route, due_at, id) WHERE route IS NOT NULL;
-- `id + 0` keeps a list of one route or project from walking the primary key.
CREATE INDEX queue_by_route ON queue (route, (id + 0)) WHERE route IS NOT NULL;
CREATE INDEX queue_by_project ON queue (project, (id + 0)) WHERE project IS NOT NULL;
CREATE INDEX queue_by_event ON queue (event) WHERE event IS NOT NULL;
CREATE INDEX queue_by_key ON queue (ordering_key, (route + 0), position)
    WHERE ordering_key IS NOT NULL;

-- Finished deliveries.
CREATE TABLE deliveries (
    project BIGINT NOT NULL,
    state BIGINT NOT NULL,
    id BIGINT NOT NULL,
    route BIGINT NOT NULL,
    event BIGINT NOT NULL,
    nonce BIGINT NOT NULL,
    replay_of BIGINT,
    attempts BIGINT NOT NULL,
    finished_at BIGINT NOT NULL,
    cause BIGINT,
    -- The cause again, for as long as it is a dead letter.
    letter BIGINT,
    error TEXT,
    PRIMARY KEY (project, state, id)
) NARROW;
CREATE INDEX deliveries_by_route ON deliveries (route, state, id) WHERE route IS NOT NULL;
CREATE INDEX deliveries_by_event ON deliveries (event) WHERE event IS NOT NULL;
CREATE INDEX dead_letters_by_cause ON deliveries (project, letter, id) WHERE letter IS NOT NULL;
CREATE INDEX dead_letters_by_route ON deliveries (route, id, letter) WHERE letter IS NOT NULL;

CREATE TABLE attempts (
    project BIGINT NOT NULL,
    succeeded BIGINT NOT NULL,
    seq BIGINT NOT NULL,
    delivery BIGINT NOT NULL,
    number BIGINT NOT NULL,
    route BIGINT NOT NULL,
    event BIGINT NOT NULL,
    nonce BIGINT NOT NULL,
    started_at BIGINT NOT NULL,
    latency_micros BIGINT NOT NULL,
    status BIGINT,
    cause BIGINT,
    error TEXT,
    response_headers TEXT NOT NULL,
    response_body TEXT NOT NULL,
    PRIMARY KEY (project, succeeded, seq)
);
CREATE INDEX attempts_by_route ON attempts (route, succeeded, seq) WHERE route IS NOT NULL;
CREATE INDEX attempts_by_delivery ON attempts (delivery) WHERE delivery IS NOT NULL;

-- Deaths that no alert has told yet. A row stays until its destination has recovered.
CREATE TABLE deaths (
    route BIGINT NOT NULL,
    cause BIGINT NOT NULL,
    untold BIGINT NOT NULL,
    last_at BIGINT NOT NULL,
    PRIMARY KEY (route, cause)
) NARROW;

CREATE TABLE stats (
    stream BIGINT NOT NULL,
    minute BIGINT NOT NULL,
    events BIGINT NOT NULL,
    succeeded BIGINT NOT NULL,
    failed BIGINT NOT NULL,
    dead BIGINT NOT NULL,
    cancelled BIGINT NOT NULL,
    total_micros BIGINT NOT NULL,
    max_micros BIGINT NOT NULL,
    PRIMARY KEY (stream, minute)
) NARROW;
CREATE INDEX stats_by_minute ON stats (minute);

CREATE TABLE schedules (
    project BIGINT NOT NULL,
    id NAME NOT NULL,
    stream BIGINT NOT NULL,
    cron TEXT NOT NULL,
    time_zone TEXT NOT NULL,
    description TEXT NOT NULL,
    -- Null while paused.
    next_run_at BIGINT,
    last_run_at BIGINT,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    event_type TEXT NOT NULL,
    details TEXT,
    payload BYTES NOT NULL,
    PRIMARY KEY (project, id)
);
CREATE INDEX schedules_by_time ON schedules (next_run_at) WHERE next_run_at IS NOT NULL;
CREATE INDEX schedules_by_stream ON schedules (stream, id);

CREATE TABLE replay_jobs (
    id BIGINT PRIMARY KEY,
    project BIGINT NOT NULL,
    source TEXT NOT NULL,
    target BIGINT,
    state INTEGER NOT NULL,
    total BIGINT NOT NULL,
    processed BIGINT NOT NULL,
    replayed BIGINT NOT NULL,
    error TEXT NOT NULL,
    finished_at BIGINT
);
CREATE INDEX replay_jobs_by_project ON replay_jobs (project, id);
CREATE INDEX replay_jobs_by_state ON replay_jobs (state, id);

-- What a running job has left to do. Each route goes at its own pace.
CREATE TABLE replay_legs (
    job BIGINT NOT NULL,
    route BIGINT NOT NULL,
    next_id BIGINT NOT NULL,
    PRIMARY KEY (job, route)
) NARROW;

CREATE TABLE nodes (
    epoch BIGINT PRIMARY KEY,
    name TEXT NOT NULL,
    delivers BOOLEAN NOT NULL,
    leaving BOOLEAN NOT NULL,
    -- Nodes with one value here can see each other's processes.
    host TEXT,
    pid INTEGER NOT NULL,
    started_at BIGINT NOT NULL,
    -- On the database's clock.
    expires_at BIGINT NOT NULL
);

-- The shards that have an owner.
CREATE TABLE shards (
    shard BIGINT PRIMARY KEY,
    owner BIGINT NOT NULL REFERENCES nodes (epoch) ON DELETE CASCADE
);
