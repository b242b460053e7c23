-- Apply in one transaction. It only adds, so programs of formats 1 and 2 keep working.

-- A waiting stream of a reactor that stands within a split event, and the last part that was done.
create table eventstore_parts (
    subscriber  text not null,
    stream_type text not null,
    stream_id   text not null,
    source      text not null,
    part_id     text not null,
    primary key (subscriber, stream_id, stream_type, source)
);

-- A waiting stream that a reactor's process had in hand when it died. It stood at `sequence` then.
create table eventstore_suspects (
    subscriber       text not null,
    stream_type      text not null,
    stream_id        text not null,
    source           text not null,
    sequence         integer not null,
    through_sequence integer not null,
    deaths           integer not null,
    primary key (subscriber, stream_id, stream_type, source)
);

-- A subscriber's batch that has begun and not committed, and how many processes died in it before.
create table eventstore_trials (
    subscriber text not null,
    lane       integer not null,
    is_retry   integer not null,
    position   integer not null,
    deaths     integer not null,
    begun_at   integer not null,
    primary key (subscriber, lane, is_retry)
);

-- How often a reactor's lease was taken, since the last hour in which none was.
create table eventstore_takeovers (
    subscriber text primary key,
    takeovers  integer not null,
    last_at    integer not null
);

-- Under a shared rate limit: until when, by the database's clock, some process may start the reactor's calls.
create table eventstore_rates (
    subscriber text primary key,
    free_at    integer not null
);

-- An event that is stored as `name` reads as `reads_as`, or may be split into it. Each release adds what it
-- knows, so that an older one beside it understands a timer's `unless`.
create table eventstore_event_names (
    name          text not null,
    reads_as      text not null,
    -- The highest version that is split. It is null for a rename.
    split_through integer,
    primary key (name, reads_as)
);

-- What a handler appended, executed, scheduled or erased for the event at `position`, so that a replay does not do it
-- again. `made` has a line of JSON for each. What a bulk handler made for a whole batch is in the row at `listed_at`.
create table eventstore_follow_ups (
    position   integer not null,
    listed_at  integer not null,
    subscriber text not null,
    made       text not null,
    primary key (position, subscriber, listed_at)
);

-- This service's events that have a causation id. A replay fills it, to find the follow-ups of formats 1 and 2.
create table eventstore_caused_events (
    position    integer primary key,
    cause_id    text not null,
    stream_type text not null,
    stream_id   text not null,
    sequence    integer not null,
    event_id    text not null,
    name        text not null,
    version     integer not null
);

create index eventstore_caused_events_cause on eventstore_caused_events (cause_id);

-- Single positions and times, by name.
create table eventstore_marks (
    name  text primary key,
    value integer not null
);

-- A replay repeats the follow-ups of the events after this position. It is null unless the last one was asked to.
alter table eventstore_subscribers add column repeats_after integer;
-- Up to this position, a release that lists no follow-ups may have handled the subscriber's events.
alter table eventstore_subscribers add column unlisted_through integer not null default 0;
update eventstore_subscribers
set unlisted_through = (select coalesce(max(id), 0) from eventstore_events);
-- The position of the event whose handler set the timer.
alter table eventstore_timers add column cause_position integer;
-- JSON: what the key was used for. Format 2 takes over an expired row without clearing it, so it
-- holds only while `request_expires_at` equals `expires_at`.
alter table eventstore_idempotency add column request text;
alter table eventstore_idempotency add column request_expires_at integer;

-- `spare` is the state under the keys of its own subjects. It counts while `state_hash` is that of `state`,
-- since format 2 replaces a state without touching these.
alter table eventstore_snapshots add column state_hash integer;
alter table eventstore_snapshots add column spare text;
