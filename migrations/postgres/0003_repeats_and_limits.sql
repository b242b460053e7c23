-- Apply in one transaction. It only adds, so programs of formats 1 and 2 keep working.
-- If it fails on its lock time-out, apply it again.

-- The additions go beside the existing tables, whichever schema is first on the search path.
select set_config('eventstore.search_path', current_setting('search_path'), true),
       set_config('eventstore.lock_timeout', current_setting('lock_timeout'), true);
select set_config('search_path', relnamespace::regnamespace::text, true), set_config('lock_timeout', '60s', true)
from pg_class where oid = 'eventstore_migrations'::regclass;

-- A batch locks the tables that are altered below for as long as its handlers run, and busy lanes leave no gap.
-- So this waits for the batches under way, and keeps new ones out. No append needs these rows. Reactors go on,
-- since their transactions are short and they must renew their leases.
select count(*) from (
    select from eventstore_lanes
    where subscriber not in (select name from eventstore_subscribers where interest::json ->> 'is_reactor' = 'true')
    order by subscriber, lane for update
) lanes;
select set_config('lock_timeout', '250ms', true);

-- A waiting stream of a reactor that stands within a split event, and the last part that was done.
create table eventstore_parts (
    subscriber  text collate "C" not null,
    stream_type text collate "C" not null,
    stream_id   text collate "C" not null,
    source      text collate "C" not null,
    part_id     text not null,
    primary key (subscriber, stream_id, stream_type, source)
);

-- A waiting stream that a reactor's process had in hand when it died. It stood at `sequence` then.
create table eventstore_suspects (
    subscriber       text collate "C" not null,
    stream_type      text collate "C" not null,
    stream_id        text collate "C" not null,
    source           text collate "C" not null,
    sequence         bigint not null,
    through_sequence bigint not null,
    deaths           integer not null,
    primary key (subscriber, stream_id, stream_type, source)
);

-- A subscriber's batch that has begun and not committed, and how many processes died in it before.
create table eventstore_trials (
    subscriber text collate "C" not null,
    lane       integer not null,
    is_retry   boolean not null,
    position   bigint not null,
    deaths     integer not null,
    begun_at   bigint not null,
    primary key (subscriber, lane, is_retry)
);

-- How often a reactor's lease was taken, since the last hour in which none was.
create table eventstore_takeovers (
    subscriber text collate "C" primary key,
    takeovers  bigint not null,
    last_at    bigint not null
);

-- Under a shared rate limit: until when, by the database's clock, some process may start the reactor's calls.
create table eventstore_rates (
    subscriber text collate "C" primary key,
    free_at    bigint not null
) with (fillfactor = 50);

-- An event that is stored as `name` reads as `reads_as`, or may be split into it. Each release adds what it
-- knows, so that an older one beside it understands a timer's `unless`.
create table eventstore_event_names (
    name          text collate "C" not null,
    reads_as      text collate "C" not null,
    -- The highest version that is split. It is null for a rename.
    split_through integer,
    primary key (name, reads_as)
);

-- What a handler appended, executed, scheduled or erased for the event at `position`, so that a replay does not do it
-- again. `made` has a line of JSON for each. What a bulk handler made for a whole batch is in the row at `listed_at`.
create table eventstore_follow_ups (
    position   bigint not null,
    listed_at  bigint not null,
    subscriber text collate "C" not null,
    made       text not null,
    primary key (position, subscriber, listed_at)
);

-- This service's events that have a causation id. A replay fills it, to find the follow-ups of formats 1 and 2.
create table eventstore_caused_events (
    position    bigint primary key,
    cause_id    text collate "C" not null,
    stream_type text collate "C" not null,
    stream_id   text collate "C" not null,
    sequence    bigint not null,
    event_id    text not null,
    name        text collate "C" not null,
    version     integer not null
);

create index eventstore_caused_events_cause on eventstore_caused_events (cause_id);

-- Single positions and times, by name.
create table eventstore_marks (
    name  text collate "C" primary key,
    value bigint not null
);

-- A replay repeats the follow-ups of the events after this position. It is null unless the last one was asked to.
alter table eventstore_subscribers add column repeats_after bigint;
-- Up to this position, a release that lists no follow-ups may have handled the subscriber's events.
alter table eventstore_subscribers add column unlisted_through bigint not null default 0;
update eventstore_subscribers
set unlisted_through = (select coalesce(max(position), 0) from eventstore_log) + (select count(*) from eventstore_pending);
-- The position of the event whose handler set the timer.
alter table eventstore_timers add column cause_position bigint;
-- JSON: what the key was used for. Format 2 takes over an expired row without clearing it, so it
-- holds only while `request_expires_at` equals `expires_at`.
alter table eventstore_idempotency add column request text;
alter table eventstore_idempotency add column request_expires_at bigint;

-- `spare` is the state under the keys of its own subjects. It counts while `state_hash` is that of `state`,
-- since format 2 replaces a state without touching these.
alter table eventstore_snapshots add column state_hash bigint;
alter table eventstore_snapshots add column spare text;

-- Waits for the erasures that wait for these subjects' keys, and keeps no lock: the exception gives each back at once.
create function eventstore_give_way_to_erasures(subjects text[]) returns boolean language plpgsql as $$
declare
    subject text;
begin
    foreach subject in array subjects loop
        begin
            perform pg_advisory_xact_lock_shared(1702259580, hashtext(subject));
            raise sqlstate 'ES001';
        exception when sqlstate 'ES001' then
            null;
        end;
    end loop;
    return true;
end $$;

select set_config('search_path', current_setting('eventstore.search_path'), true),
       set_config('lock_timeout', current_setting('eventstore.lock_timeout'), true);
