-- Apply in one transaction. Times are microseconds since 1970, UTC.
-- A stream is (stream_type, stream_id, source); the source of this service's own streams is ''.

create table eventstore_migrations (
    version integer primary key
);

-- Every shape that a version of an event or a value has had.
create table eventstore_schemas (
    id      integer primary key autoincrement,
    kind    text not null,
    name    text not null,
    version integer not null,
    shape   text not null,
    -- active: data may exist; unused: none did when the shape changed; accepted: the user vouched.
    state   text not null
);

create table eventstore_streams (
    last_sequence   integer not null,
    pruned_sequence integer not null default 0,
    pruned_position integer not null default 0,
    pruned_time     integer not null default 0,
    stream_type     text not null,
    stream_id       text not null,
    source          text not null,
    primary key (stream_id, stream_type, source)
) without rowid;

create index eventstore_streams_pruned on eventstore_streams (stream_type, pruned_position)
    where pruned_position > 0;

-- SQLite has one writer at a time, so the id is the position in the log. Pruning must not free ids.
create table eventstore_events (
    id          integer primary key autoincrement,
    sequence    integer not null,
    recorded_at integer not null,
    version     integer not null,
    -- A hash of the stream, 0 to 255, which decides its lane.
    slot        integer not null,
    event_id    text not null,
    stream_type text not null,
    stream_id   text not null,
    source      text not null,
    name        text not null,
    metadata    text,
    payload     text not null,
    unique (stream_id, stream_type, source, sequence)
);

-- This keeps an append to one statement, which is atomic also outside a transaction.
create trigger eventstore_events_advance_stream after insert on eventstore_events
begin
    insert into eventstore_streams (stream_type, stream_id, source, last_sequence)
    values (new.stream_type, new.stream_id, new.source, new.sequence)
    on conflict (stream_id, stream_type, source) do update set last_sequence = excluded.last_sequence;
end;

create table eventstore_subscribers (
    name     text primary key,
    -- JSON: which events it takes, for tools that do not link its code.
    interest text not null,
    paused   integer not null default false,
    seen_at  integer,
    problem  text
);

-- The event names that each release of a subscriber takes, as JSON, in the order of their first starts.
create table eventstore_releases (
    id         integer primary key autoincrement,
    subscriber text not null,
    names      text not null
);

create index eventstore_releases_newest on eventstore_releases (subscriber, id);

-- A lane has the streams whose slot % lanes = lane.
create table eventstore_lanes (
    subscriber   text not null,
    lane         integer not null,
    lanes        integer not null,
    position     integer not null,
    -- JSON: the slots that are further than `position`, after a change in the number of lanes.
    ahead        text,
    replay_until integer not null,
    -- A copy of the subscriber's, so that a worker needs this row only.
    paused       integer not null,
    revision     integer not null,
    primary key (subscriber, lane)
) without rowid;

-- Streams that their lane passes over. They are owed their events from `sequence` on.
create table eventstore_stalls (
    subscriber  text not null,
    stream_type text not null,
    stream_id   text not null,
    source      text not null,
    slot        integer not null,
    sequence    integer not null,
    position    integer not null,
    -- retrying, parked, upgrade, skipping or ready
    state       text not null,
    attempts    integer not null,
    since       integer not null,
    retry_at    integer,
    reason      text not null,
    primary key (subscriber, stream_id, stream_type, source)
) without rowid;

create index eventstore_stalls_due on eventstore_stalls (subscriber, retry_at) where retry_at is not null;

-- Streams that were waiting when a replay began. From `position` on, their events are no repeats.
create table eventstore_unhandled (
    subscriber  text not null,
    stream_type text not null,
    stream_id   text not null,
    source      text not null,
    slot        integer not null,
    position    integer not null,
    primary key (subscriber, stream_id, stream_type, source)
) without rowid;

-- Streams for which a start or end event has opened or closed a subscriber.
create table eventstore_subscriptions (
    subscriber  text not null,
    stream_type text not null,
    stream_id   text not null,
    source      text not null,
    is_open     integer not null,
    primary key (subscriber, stream_id, stream_type, source)
) without rowid;

-- Events that an operator skipped, and holes that one accepted.
create table eventstore_skipped (
    id             integer primary key autoincrement,
    subscriber     text not null,
    stream_type    text not null,
    stream_id      text not null,
    source         text not null,
    first_sequence integer not null,
    last_sequence  integer not null,
    reason         text not null,
    skipped_at     integer not null
);

-- Imported events that came before their predecessors.
create table eventstore_held (
    stream_type text not null,
    stream_id   text not null,
    source      text not null,
    sequence    integer not null,
    event_id    text not null,
    name        text not null,
    version     integer not null,
    recorded_at integer not null,
    metadata    text,
    payload     text not null,
    primary key (stream_id, stream_type, source, sequence)
);

-- Imported streams that are known to reach `through_sequence`, and do not yet.
create table eventstore_holes (
    stream_type      text not null,
    stream_id        text not null,
    source           text not null,
    through_sequence integer not null,
    noticed_at       integer not null,
    ask_at           integer not null,
    asks             integer not null,
    reason           text,
    primary key (stream_id, stream_type, source)
) without rowid;

create index eventstore_holes_due on eventstore_holes (ask_at);

-- The ids of imported events that have no sequence to tell duplicates by.
create table eventstore_received (
    source   text not null,
    event_id text not null,
    primary key (source, event_id)
) without rowid;

-- How much of a producer's log has been compared with the imported streams.
create table eventstore_cursors (
    source      text not null,
    stream_type text not null,
    position    integer not null,
    -- The id of the producer's event at that position, which shows whether its log is still the same.
    anchor      text,
    primary key (source, stream_type)
) without rowid;

create table eventstore_quarantine (
    id           integer primary key autoincrement,
    received_at  integer not null,
    fingerprint  integer not null,
    retry        integer not null,
    reason       text not null,
    routing_key  text not null,
    content_type text not null,
    headers      text not null,
    body         blob not null
);

create index eventstore_quarantine_fingerprint on eventstore_quarantine (fingerprint);
create index eventstore_quarantine_retry on eventstore_quarantine (id) where retry;

-- Ranges of the log that an operator wants published again.
create table eventstore_republish (
    id               integer primary key autoincrement,
    after_position   integer not null,
    through_position integer not null
);

insert into eventstore_migrations (version) values (1);
