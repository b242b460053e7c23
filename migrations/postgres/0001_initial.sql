-- Apply in one transaction. Times are microseconds since 1970, UTC.
-- A stream is (stream_type, stream_id, source); the source of this service's own streams is ''.

create table eventstore_migrations (
    version integer primary key
);

-- Every shape that a version of an event or a value has had.
create table eventstore_schemas (
    id      bigint generated always as identity primary key,
    kind    text not null,
    name    text not null,
    version integer not null,
    shape   text not null,
    -- active: data may exist; unused: none did when the shape changed; accepted: the user vouched.
    state   text not null
);

-- The lock on a stream's row orders its appends.
create table eventstore_streams (
    last_sequence   bigint not null,
    pruned_sequence bigint not null default 0,
    pruned_position bigint not null default 0,
    pruned_time     bigint not null default 0,
    stream_type     text collate "C" not null,
    stream_id       text collate "C" not null,
    source          text collate "C" not null,
    primary key (stream_id, stream_type, source)
) with (fillfactor = 80);

create index eventstore_streams_pruned on eventstore_streams (stream_type, pruned_position)
    where pruned_position > 0;

create table eventstore_events (
    id          bigint generated always as identity primary key,
    sequence    bigint not null,
    recorded_at bigint not null,
    version     integer not null,
    -- A hash of the stream, 0 to 255, which decides its lane.
    slot        smallint not null,
    event_id    text not null,
    stream_type text collate "C" not null,
    stream_id   text collate "C" not null,
    source      text collate "C" not null,
    name        text collate "C" not null,
    metadata    text,
    -- Not jsonb, which rejects \u0000, reorders keys and rewrites numbers.
    payload     text not null,
    unique (stream_id, stream_type, source, sequence)
);

-- Ids are handed out before commit, so their order is not commit order. Committed events wait here
-- until eventstore_sequence() gives them their position in the log.
create table eventstore_pending (
    id bigint primary key
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000, vacuum_truncate = false);

-- A run of events whose ids and positions both go up by one. `position` is that of `last_id`.
create table eventstore_log (
    position bigint primary key,
    first_id bigint not null,
    last_id  bigint not null unique
);

-- No id at or below `floor` can still turn up in eventstore_pending. Starting there skips the dead
-- rows that an old snapshot keeps. `candidate` becomes the floor once every transaction older than
-- `candidate_xid` has ended. A long transaction or a restore only delays that.
create table eventstore_sequencer (
    only_row      boolean primary key default true check (only_row),
    floor         bigint not null,
    candidate     bigint not null,
    candidate_xid xid8 not null
);

insert into eventstore_sequencer (floor, candidate, candidate_xid) values (0, 0, '0');

-- The planner takes eventstore_pending for empty, which it seldom is for long.
create function eventstore_has_pending() returns boolean
language plpgsql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off
set max_parallel_workers_per_gather = 0 as $$
begin
    return exists (
        select from eventstore_pending
        where id > (select floor from eventstore_sequencer where only_row)
    );
end $$;

-- Must run at READ COMMITTED: each statement has to see what the last holder of the lock committed.
create function eventstore_sequence(most integer, out head bigint, out moved bigint)
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set jit = off
set plan_cache_mode = force_generic_plan as $$
declare
    marks          eventstore_sequencer;
    oldest_running xid8;
    highest        bigint;
begin
    perform pg_advisory_xact_lock(1702259572, 'eventstore_log'::regclass::oid::integer);
    select * into marks from eventstore_sequencer where only_row;
    oldest_running := pg_snapshot_xmin(pg_current_snapshot());
    select coalesce(max(position), 0) into head from eventstore_log;

    with taken as (
        delete from eventstore_pending
        where id > marks.floor and id <= (
            select max(id) from (select id from eventstore_pending where id > marks.floor order by id limit most) oldest
        )
        returning id
    ), logged as (
        insert into eventstore_log (position, first_id, last_id)
        select head + max(place), min(id), max(id)
        from (select id, row_number() over (order by id) as place from taken) numbered
        group by id - place
        returning first_id, last_id
    )
    select coalesce(sum(last_id - first_id + 1), 0), max(last_id) into moved, highest from logged;
    head := head + moved;

    if highest >= marks.candidate + 1000 then
        if marks.candidate_xid < oldest_running then
            marks.floor := marks.candidate;
        end if;
        -- A candidate from the future was made on another cluster.
        if marks.floor = marks.candidate or marks.candidate_xid > pg_current_xact_id() then
            update eventstore_sequencer
            set floor = marks.floor, candidate = highest, candidate_xid = pg_current_xact_id()
            where only_row;
        end if;
    end if;
end $$;

create table eventstore_subscribers (
    name     text collate "C" primary key,
    -- JSON: which events it takes, for tools that do not link its code.
    interest text not null,
    paused   boolean not null default false,
    seen_at  bigint,
    problem  text
);

-- The event names that each release of a subscriber takes, as JSON, in the order of their first starts.
create table eventstore_releases (
    id         bigint generated always as identity primary key,
    subscriber text collate "C" not null,
    names      text not null
);

create index eventstore_releases_newest on eventstore_releases (subscriber, id);

-- A lane has the streams whose slot % lanes = lane. The lock on its row admits one worker.
create table eventstore_lanes (
    subscriber   text collate "C" not null,
    lane         integer not null,
    lanes        integer not null,
    position     bigint not null,
    -- JSON: the slots that are further than `position`, after a change in the number of lanes.
    ahead        text,
    replay_until bigint not null,
    -- A copy of the subscriber's, so that a worker needs this row only.
    paused       boolean not null,
    revision     bigint not null,
    primary key (subscriber, lane)
) with (fillfactor = 50, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);

-- Streams that their lane passes over. They are owed their events from `sequence` on.
create table eventstore_stalls (
    subscriber  text collate "C" not null,
    stream_type text collate "C" not null,
    stream_id   text collate "C" not null,
    source      text collate "C" not null,
    slot        smallint not null,
    sequence    bigint not null,
    position    bigint not null,
    -- retrying, parked, upgrade, skipping or ready
    state       text not null,
    attempts    integer not null,
    since       bigint not null,
    retry_at    bigint,
    reason      text not null,
    primary key (subscriber, stream_id, stream_type, source)
);

create index eventstore_stalls_due on eventstore_stalls (subscriber, retry_at) where retry_at is not null;

-- Streams that were waiting when a replay began. From `position` on, their events are no repeats.
create table eventstore_unhandled (
    subscriber  text collate "C" not null,
    stream_type text collate "C" not null,
    stream_id   text collate "C" not null,
    source      text collate "C" not null,
    slot        smallint not null,
    position    bigint not null,
    primary key (subscriber, stream_id, stream_type, source)
);

-- Streams for which a start or end event has opened or closed a subscriber.
create table eventstore_subscriptions (
    subscriber  text collate "C" not null,
    stream_type text collate "C" not null,
    stream_id   text collate "C" not null,
    source      text collate "C" not null,
    is_open     boolean not null,
    primary key (subscriber, stream_id, stream_type, source)
);

-- Events that an operator skipped, and holes that one accepted.
create table eventstore_skipped (
    id             bigint generated always as identity primary key,
    subscriber     text collate "C" not null,
    stream_type    text collate "C" not null,
    stream_id      text collate "C" not null,
    source         text collate "C" not null,
    first_sequence bigint not null,
    last_sequence  bigint not null,
    reason         text not null,
    skipped_at     bigint not null
);

-- Imported events that came before their predecessors.
create table eventstore_held (
    stream_type text collate "C" not null,
    stream_id   text collate "C" not null,
    source      text collate "C" not null,
    sequence    bigint not null,
    event_id    text not null,
    name        text collate "C" not null,
    version     integer not null,
    recorded_at bigint not null,
    metadata    text,
    payload     text not null,
    primary key (stream_id, stream_type, source, sequence)
);

-- Imported streams that are known to reach `through_sequence`, and do not yet.
create table eventstore_holes (
    stream_type      text collate "C" not null,
    stream_id        text collate "C" not null,
    source           text collate "C" not null,
    through_sequence bigint not null,
    noticed_at       bigint not null,
    ask_at           bigint not null,
    asks             integer not null,
    reason           text,
    primary key (stream_id, stream_type, source)
);

create index eventstore_holes_due on eventstore_holes (ask_at);

-- The ids of imported events that have no sequence to tell duplicates by.
create table eventstore_received (
    source   text collate "C" not null,
    event_id text collate "C" not null,
    primary key (source, event_id)
);

-- How much of a producer's log has been compared with the imported streams.
create table eventstore_cursors (
    source      text collate "C" not null,
    stream_type text collate "C" not null,
    position    bigint not null,
    -- The id of the producer's event at that position, which shows whether its log is still the same.
    anchor      text,
    primary key (source, stream_type)
);

create table eventstore_quarantine (
    id           bigint generated always as identity primary key,
    received_at  bigint not null,
    fingerprint  bigint not null,
    retry        boolean not null,
    reason       text not null,
    routing_key  text not null,
    content_type text not null,
    headers      text not null,
    body         bytea not null
);

create index eventstore_quarantine_fingerprint on eventstore_quarantine (fingerprint);
create index eventstore_quarantine_retry on eventstore_quarantine (id) where retry;

-- Ranges of the log that an operator wants published again.
create table eventstore_republish (
    id               bigint generated always as identity primary key,
    after_position   bigint not null,
    through_position bigint not null
);

insert into eventstore_migrations (version) values (1);
