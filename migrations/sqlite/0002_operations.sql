-- Apply in one transaction. It only adds, so programs of format 1 keep working, and it leaves
-- eventstore_migrations alone: that holds the oldest format that may run here.

-- The name that programs must give. `source` is the name on the wire, which a rename leaves alone.
-- `token` is replaced now and then, so that it tells this database from a copy of it.
create table eventstore_service (
    only_row integer primary key default true check (only_row),
    name     text not null,
    source   text not null,
    token    text not null
);

-- The names of renamed subscribers. `subscriber` is the name that the other tables keep using.
create table eventstore_subscriber_names (
    name       text primary key,
    subscriber text not null,
    is_current integer not null
);

-- Where and when a subscriber with `from = "now"` began.
create table eventstore_starts (
    subscriber text primary key,
    position   integer not null,
    started_at integer not null
);

-- How far a slot had been handled before a replay. It holds while its lane's `replay_until` is at most `bound`.
create table eventstore_replays (
    subscriber text not null,
    slot       integer not null,
    position   integer not null,
    bound      integer not null,
    primary key (subscriber, slot)
);

-- A subscriber's lag at the last heartbeat, and when one last found it zero or smaller. For lag that
-- grows in waves: its low in the minute since `minute_at`, in the one before, and how often in a row that rose.
create table eventstore_lag (
    subscriber   text primary key,
    positions    integer not null,
    shrank_at    integer not null,
    minute_at    integer not null,
    low          integer not null,
    previous_low integer not null,
    rises        integer not null
);

-- What happened and cannot be undone. One that is about no stream has its subject in `stream_id`.
create table eventstore_incidents (
    id            integer primary key autoincrement,
    kind          text not null,
    stream_type   text not null,
    stream_id     text not null,
    source        text not null,
    sequence      integer not null,
    last_sequence integer not null,
    detail        text not null,
    noticed_at    integer not null,
    acknowledged  integer not null default false,
    unique (stream_id, stream_type, source, sequence, kind)
);

create index eventstore_incidents_open on eventstore_incidents (kind, id) where not acknowledged;

-- Imported streams whose producer went back in time. From `first_sequence` on, an event is stored
-- under the producer's sequence plus `shift`.
create table eventstore_branches (
    stream_type    text not null,
    stream_id      text not null,
    source         text not null,
    first_sequence integer not null,
    shift          integer not null,
    primary key (stream_id, stream_type, source, first_sequence)
);

-- The part of this log whose events from `source` that producer has confirmed. `position` and
-- `anchor` are where the producer's own log ended at its last answer.
create table eventstore_confirmations (
    source           text primary key,
    after_position   integer not null,
    through_position integer not null,
    position         integer not null,
    anchor           text
);

-- Rows of eventstore_received whose events were pruned, and when they may go too.
create table eventstore_expiring_ids (
    expires_at integer not null,
    source     text not null,
    event_id   text not null,
    primary key (expires_at, source, event_id)
);

-- Up to `position`, no event of the stream type is left.
create table eventstore_pruning (
    stream_type text primary key,
    position    integer not null
);

-- Stream types whose binding to the service's queue is to be removed.
create table eventstore_unbindings (
    stream_type text primary key
);

-- A process that has streams of a reactor in hand. Their rows in eventstore_stalls have `token` for their
-- `retry_at`. `expires_at` is by the database's clock.
create table eventstore_leases (
    subscriber text not null,
    token      integer not null,
    expires_at integer not null,
    is_doubted integer not null,
    primary key (subscriber, token)
);

-- The loops that run a subscriber, or did within the last minutes.
create table eventstore_loops (
    subscriber text not null,
    token      integer not null,
    seen_at    integer not null,
    has_ended  integer not null,
    primary key (subscriber, token)
);

-- Events that are to be appended at `due_at`. `unless` is JSON: the events that prevent that, and
-- how far the streams of this type and id had come when it was scheduled.
create table eventstore_timers (
    id          text primary key,
    due_at      integer not null,
    version     integer not null,
    stream_type text not null,
    stream_id   text not null,
    key         text,
    name        text not null,
    unless      text,
    metadata    text,
    payload     text not null,
    unique (stream_id, stream_type, key)
);

create index eventstore_timers_due on eventstore_timers (due_at, id);

-- The state of an aggregate after the event with this sequence and id. `fingerprint` stands for the code that folded it.
create table eventstore_snapshots (
    fingerprint integer not null,
    sequence    integer not null,
    saved_at    integer not null,
    stream_type text not null,
    stream_id   text not null,
    source      text not null,
    aggregate   text not null,
    event_id    text not null,
    state       text not null,
    primary key (stream_id, stream_type, source, fingerprint)
);

-- What the first append or command with a key gave. `event_ids` is JSON, and null until it is done.
create table eventstore_idempotency (
    expires_at    integer not null,
    last_sequence integer not null,
    stream_type   text not null,
    stream_id     text not null,
    key           text not null,
    event_ids     text,
    primary key (stream_id, stream_type, key)
);

create index eventstore_idempotency_expiry on eventstore_idempotency (expires_at);

-- The key of each subject's personal values, for each service that has sent some. Erasing sets it to null.
-- The row without a subject has the key for snapshots and error texts. Every erasure ends that, and changes its `generation`.
create table eventstore_keys (
    source     text not null,
    subject    text not null,
    key        text,
    erased_at  integer,
    generation integer not null default 0,
    primary key (source, subject)
) without rowid;

-- The id of the event before it at the producer, and when the producer said that it has lost this one.
alter table eventstore_held add column previous_id text;
alter table eventstore_held add column lost_at integer;
create index eventstore_held_lost on eventstore_held (lost_at) where lost_at is not null;

alter table eventstore_received add column received_at integer;
-- JSON: the message's other AMQP properties.
alter table eventstore_quarantine add column properties text;
-- Until then, one process publishes the next page.
alter table eventstore_republish add column claimed_until integer;

-- If the id counter was reset, a new event would get a position that subscribers have passed.
create trigger eventstore_events_stay_ahead after insert on eventstore_events
when new.id <= (select max(position) from eventstore_lanes)
begin
    update eventstore_events set id = (select max(position) + 1 from eventstore_lanes) where id = new.id;
end;
