CREATE TABLE chains (
    key BIGINT PRIMARY KEY,
    project BIGINT NOT NULL,
    id BIGINT NOT NULL,
    -- A JSON list, sealed.
    urls BYTES NOT NULL,
    settings TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    revision BIGINT NOT NULL,
    -- A follower commits only if this is still what it read, so two never both do.
    version BIGINT NOT NULL,
    head BIGINT NOT NULL,
    processed BIGINT NOT NULL,
    confirmed BIGINT NOT NULL,
    level_at BIGINT NOT NULL,
    error TEXT,
    error_at BIGINT
);
CREATE UNIQUE INDEX chains_by_id ON chains (project, id);

-- The newest blocks, to find where a reorg forks off.
CREATE TABLE chain_blocks (
    chain BIGINT NOT NULL,
    number BIGINT NOT NULL,
    hash TEXT NOT NULL,
    PRIMARY KEY (chain, number)
) NARROW;

-- Webhooks that wait for their block to be confirmed.
CREATE TABLE chain_reports (
    chain BIGINT NOT NULL,
    number BIGINT NOT NULL,
    stream BIGINT NOT NULL,
    -- Hashes, with spaces between.
    transactions TEXT NOT NULL,
    body BYTES NOT NULL,
    PRIMARY KEY (chain, number, stream)
);

-- The blocks that a stream has skipped in a pause.
CREATE TABLE chain_gaps (
    chain BIGINT NOT NULL,
    stream BIGINT NOT NULL,
    from_block BIGINT NOT NULL,
    -- Null during the pause. After it, the stream is catching up.
    to_block BIGINT,
    PRIMARY KEY (chain, stream, from_block)
) NARROW;

-- A list is the key of a stream or, for a spam list, minus the key of its project.
CREATE TABLE address_lists (
    list BIGINT PRIMARY KEY,
    project BIGINT NOT NULL,
    size BIGINT NOT NULL,
    -- JSON: the times of the calls that count against the rate limit.
    recent_calls TEXT NOT NULL
);

CREATE TABLE addresses (
    list BIGINT NOT NULL,
    address NAME NOT NULL,
    PRIMARY KEY (list, address)
) NARROW;

-- The recent changes to a project's lists, numbered with no holes, for the copies in memory.
CREATE TABLE address_changes (
    project BIGINT NOT NULL,
    number BIGINT NOT NULL,
    list BIGINT NOT NULL,
    edit BIGINT NOT NULL,
    made_at BIGINT NOT NULL,
    -- With spaces between.
    addresses TEXT NOT NULL,
    PRIMARY KEY (project, number)
);
