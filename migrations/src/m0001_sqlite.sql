-- What the planner should assume of the large tables. With no statistics it takes `project` to be
-- as telling as any column, and walks a project's whole history. Each row holds the size of an
-- index, then the rows for one value of its first column, of its first two, and so on.
ANALYZE sqlite_schema;
INSERT INTO sqlite_stat1 (tbl, idx, stat) VALUES
    ('events', 'sqlite_autoindex_events_1', '1000000 1000000 1'),
    ('events', 'events_by_stream', '1000000 50000 1'),
    ('events', 'events_by_type', '1000000 10000 10000 1'),
    ('events', 'events_by_key', '1000000 1 1'),
    ('events', 'events_by_chain', '100000 10000 10000 1'),
    ('events', 'events_by_block', '100000 2 2 1'),
    ('events', 'scheduled_events_by_time', '1000 1 1'),
    ('events', 'scheduled_events', '1000 1000 1000 1'),
    ('deliveries', 'deliveries', '1000000 1000000 500000 1'),
    ('deliveries', 'deliveries_by_route', '1000000 50000 25000 1'),
    ('deliveries', 'deliveries_by_event', '1000000 1'),
    ('deliveries', 'dead_letters_by_cause', '1000 1000 500 1'),
    ('deliveries', 'dead_letters_by_route', '1000 100 1 1');
ANALYZE sqlite_schema;
