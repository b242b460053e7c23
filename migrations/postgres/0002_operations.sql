-- Apply in one transaction. It only adds, so programs of format 1 keep working, and it leaves
-- eventstore_migrations alone: that holds the oldest format that may run here.
-- It takes no lock that an append needs. If it fails on its lock time-out, apply it again.

-- The additions go beside the existing tables, whichever schema is first on the search path.
select set_config('eventstore.search_path', current_setting('search_path'), true),
       set_config('eventstore.lock_timeout', current_setting('lock_timeout'), true);
select set_config('search_path', relnamespace::regnamespace::text, true), set_config('lock_timeout', '250ms', true)
from pg_class where oid = 'eventstore_migrations'::regclass;

lock table eventstore_quarantine, eventstore_held, eventstore_received, eventstore_republish;

-- The name that programs must give. `source` is the name on the wire, which a rename leaves alone.
-- `token` is replaced now and then, so that it tells this database from a copy of it.
create table eventstore_service (
    only_row boolean primary key default true check (only_row),
    name     text not null,
    source   text not null,
    token    text not null
);

-- The names of renamed subscribers. `subscriber` is the name that the other tables keep using.
create table eventstore_subscriber_names (
    name       text collate "C" primary key,
    subscriber text collate "C" not null,
    is_current boolean not null
);

-- Where and when a subscriber with `from = "now"` began.
create table eventstore_starts (
    subscriber text collate "C" primary key,
    position   bigint not null,
    started_at bigint not null
);

-- How far a slot had been handled before a replay. It holds while its lane's `replay_until` is at most `bound`.
create table eventstore_replays (
    subscriber text collate "C" not null,
    slot       smallint not null,
    position   bigint not null,
    bound      bigint not null,
    primary key (subscriber, slot)
);

-- A subscriber's lag at the last heartbeat, and when one last found it zero or smaller. For lag that
-- grows in waves: its low in the minute since `minute_at`, in the one before, and how often in a row that rose.
create table eventstore_lag (
    subscriber   text collate "C" primary key,
    positions    bigint not null,
    shrank_at    bigint not null,
    minute_at    bigint not null,
    low          bigint not null,
    previous_low bigint not null,
    rises        bigint not null
);

-- What happened and cannot be undone. One that is about no stream has its subject in `stream_id`.
create table eventstore_incidents (
    id            bigint generated always as identity primary key,
    kind          text not null,
    stream_type   text collate "C" not null,
    stream_id     text collate "C" not null,
    source        text collate "C" not null,
    sequence      bigint not null,
    last_sequence bigint not null,
    detail        text not null,
    noticed_at    bigint not null,
    acknowledged  boolean not null default false,
    unique (stream_id, stream_type, source, sequence, kind)
);

create index eventstore_incidents_open on eventstore_incidents (kind, id) where not acknowledged;

-- Imported streams whose producer went back in time. From `first_sequence` on, an event is stored
-- under the producer's sequence plus `shift`.
create table eventstore_branches (
    stream_type    text collate "C" not null,
    stream_id      text collate "C" not null,
    source         text collate "C" not null,
    first_sequence bigint not null,
    shift          bigint not null,
    primary key (stream_id, stream_type, source, first_sequence)
);

-- The part of this log whose events from `source` that producer has confirmed. `position` and
-- `anchor` are where the producer's own log ended at its last answer.
create table eventstore_confirmations (
    source           text collate "C" primary key,
    after_position   bigint not null,
    through_position bigint not null,
    position         bigint not null,
    anchor           text
);

-- Rows of eventstore_received whose events were pruned, and when they may go too.
create table eventstore_expiring_ids (
    expires_at bigint not null,
    source     text collate "C" not null,
    event_id   text collate "C" not null,
    primary key (expires_at, source, event_id)
);

-- Up to `position`, no event of the stream type is left.
create table eventstore_pruning (
    stream_type text collate "C" primary key,
    position    bigint not null
);

-- Stream types whose binding to the service's queue is to be removed.
create table eventstore_unbindings (
    stream_type text collate "C" primary key
);

-- A process that has streams of a reactor in hand. Their rows in eventstore_stalls have `token` for their
-- `retry_at`. `expires_at` is by the database's clock.
create table eventstore_leases (
    subscriber text collate "C" not null,
    token      bigint not null,
    expires_at bigint not null,
    is_doubted boolean not null,
    primary key (subscriber, token)
) with (fillfactor = 50, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);

-- The loops that run a subscriber, or did within the last minutes.
create table eventstore_loops (
    subscriber text collate "C" not null,
    token      bigint not null,
    seen_at    bigint not null,
    has_ended  boolean not null,
    primary key (subscriber, token)
);

-- Events that are to be appended at `due_at`. `unless` is JSON: the events that prevent that, and
-- how far the streams of this type and id had come when it was scheduled.
create table eventstore_timers (
    id          text collate "C" primary key,
    due_at      bigint not null,
    version     integer not null,
    stream_type text collate "C" not null,
    stream_id   text collate "C" not null,
    key         text collate "C",
    name        text collate "C" not null,
    unless      text,
    metadata    text,
    payload     text not null,
    unique (stream_id, stream_type, key)
) with (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);

create index eventstore_timers_due on eventstore_timers (due_at, id);

-- The state of an aggregate after the event with this sequence and id. `fingerprint` stands for the code that folded it.
create table eventstore_snapshots (
    fingerprint bigint not null,
    sequence    bigint not null,
    saved_at    bigint not null,
    stream_type text collate "C" not null,
    stream_id   text collate "C" not null,
    source      text collate "C" not null,
    aggregate   text collate "C" not null,
    event_id    text not null,
    state       text not null,
    primary key (stream_id, stream_type, source, fingerprint)
);

-- What the first append or command with a key gave. `event_ids` is JSON, and null until it is done.
create table eventstore_idempotency (
    expires_at    bigint not null,
    last_sequence bigint not null,
    stream_type   text collate "C" not null,
    stream_id     text collate "C" not null,
    key           text collate "C" not null,
    event_ids     text,
    primary key (stream_id, stream_type, key)
);

create index eventstore_idempotency_expiry on eventstore_idempotency (expires_at);

-- The key of each subject's personal values, for each service that has sent some. Erasing sets it to null.
-- The row without a subject has the key for snapshots and error texts. Every erasure ends that, and changes its `generation`.
create table eventstore_keys (
    source     text collate "C" not null,
    subject    text collate "C" not null,
    key        text,
    erased_at  bigint,
    generation bigint not null default 0,
    primary key (source, subject)
);

-- The id of the event before it at the producer, and when the producer said that it has lost this one.
alter table eventstore_held add column previous_id text;
alter table eventstore_held add column lost_at bigint;
create index eventstore_held_lost on eventstore_held (lost_at) where lost_at is not null;

alter table eventstore_received add column received_at bigint;
-- JSON: the message's other AMQP properties.
alter table eventstore_quarantine add column properties text;
-- Until then, one process publishes the next page.
alter table eventstore_republish add column claimed_until bigint;

-- The first schema on the search path of each program that has opened this store.
create table eventstore_search_paths (
    first_schema text primary key
);

-- A batch keeps a cursor on this while handlers have its transaction. A commit would evaluate it.
create function eventstore_refuse_commit() returns boolean language plpgsql as $$
begin
    raise exception 'a handler committed its transaction; leave that to the loop' using errcode = 'invalid_transaction_termination';
end $$;

-- These two let a batch end, and the next begin, in one message whose statements need no planning.
create function eventstore_checkpoint(text, integer, bigint, text) returns void language plpgsql as $$
declare
    stored bigint;
begin
    update eventstore_lanes set position = $3, ahead = $4, revision = revision + 1
    where subscriber = $1 and lane = $2 returning position into strict stored;
end $$;

-- Locks a subscriber's lane if it is free, and still has this revision.
create function eventstore_reclaim(text, integer, bigint) returns boolean language plpgsql as $$
begin
    perform from eventstore_lanes where subscriber = $1 and lane = $2 and revision = $3 and not paused for update skip locked;
    return found;
end $$;

-- A logical replica and `restart identity` leave a table's id counter below ids that were used.
-- A role that may not set the counter is told that all is well.
create function eventstore_counter_is_behind(counted text, used bigint) returns boolean
language plpgsql stable as $$
declare
    counter regclass := pg_get_serial_sequence(counted, 'id');
begin
    if has_sequence_privilege(counter, 'update') and has_sequence_privilege(counter, 'select, usage') then
        return coalesce(pg_sequence_last_value(counter), 0) < coalesce(used, 0);
    end if;
    return false;
end $$;

create function eventstore_counters_behind() returns table (counted text, used bigint)
language sql stable as $$
    select * from (values
        ('eventstore_events', greatest(
            (select max(id) from eventstore_events), (select max(last_id) from eventstore_log),
            (select max(id) from eventstore_pending))),
        ('eventstore_schemas', (select max(id) from eventstore_schemas)),
        ('eventstore_releases', (select max(id) from eventstore_releases)),
        ('eventstore_skipped', (select max(id) from eventstore_skipped)),
        ('eventstore_quarantine', (select max(id) from eventstore_quarantine)),
        ('eventstore_republish', (select max(id) from eventstore_republish)),
        ('eventstore_incidents', (select max(id) from eventstore_incidents))
    ) as counters (counted, used)
    where eventstore_counter_is_behind(counted, used)
$$;

-- Whether the sequencer's short cuts are unsafe. Quick enough to ask before each use of them.
create function eventstore_sequencer_is_lost() returns boolean
language plpgsql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
declare
    logged bigint := coalesce((select max(last_id) from eventstore_log), 0);
begin
    return not exists (select from eventstore_sequencer where only_row and floor <= logged and candidate <= logged)
        or eventstore_counter_is_behind('eventstore_events', greatest(logged, (select max(id) from eventstore_events)));
end $$;

-- The thorough question, which also reads the dead rows below the floor.
create function eventstore_needs_mending() returns boolean
language sql stable as $$
    select eventstore_sequencer_is_lost()
        or exists (select from eventstore_counters_behind())
        or exists (select from eventstore_pending where id <= (select floor from eventstore_sequencer))
        or exists (
            select from (
                select min(id) as id from eventstore_events where id > (select coalesce(max(last_id), 0) from eventstore_log)
            ) unlogged
            where id is not null and not exists (select from eventstore_pending where id = unlogged.id))
$$;

-- Sequences without trusting the ids: sets the counters, forgets the floor, and logs every event that
-- has no position, each stream in its order. Must run at READ COMMITTED.
create function eventstore_mend() returns void
language plpgsql set enable_seqscan = on set enable_bitmapscan = on set jit = off
set plan_cache_mode = force_custom_plan as $$
declare
    head bigint;
    ids  bigint[];
begin
    perform pg_advisory_xact_lock(1702259572, 'eventstore_log'::regclass::oid::integer);
    if current_setting('synchronous_commit') = 'off' then
        perform set_config('synchronous_commit', 'on', true);
    end if;
    -- The margin is for ids that are drawn meanwhile.
    perform setval(pg_get_serial_sequence(counted, 'id'), used + 1000) from eventstore_counters_behind();
    insert into eventstore_sequencer (floor, candidate, candidate_xid) values (0, 0, '0')
    on conflict (only_row) do update set floor = 0, candidate = 0, candidate_xid = '0';

    select max(position) into head from eventstore_log;
    insert into eventstore_pending
    select id from eventstore_events where id > (select coalesce(max(last_id), 0) from eventstore_log)
    on conflict do nothing;
    -- An emptied log. Events that it had go back to about their old positions; others go after every checkpoint.
    if head is null and found then
        select sum(pruned_sequence) into head from eventstore_streams;
    elsif head is null then
        select max(position) into head from eventstore_lanes;
    end if;

    with taken as (delete from eventstore_pending returning id)
    select array_agg(id) into ids from taken join eventstore_events using (id);

    insert into eventstore_incidents (kind, stream_type, stream_id, source, sequence, last_sequence, detail, noticed_at)
    with late as (
        select id, stream_type, stream_id, source, sequence, event_id from eventstore_events join unnest(ids) id using (id)
    ), overtaken as (
        select stream_type, stream_id, source, max(e.sequence) as logged
        from (select stream_type, stream_id, source, min(sequence) as lowest from late group by 1, 2, 3) streams
        join eventstore_events e using (stream_type, stream_id, source)
        where e.sequence > lowest and not exists (select from late where id = e.id)
        and not exists (select from eventstore_pending where id = e.id)
        group by 1, 2, 3
    )
    select 'out_of_order', stream_type, stream_id, source, sequence, sequence, event_id,
           extract(epoch from clock_timestamp()) * 1000000
    from late join overtaken using (stream_type, stream_id, source) where sequence < logged
    on conflict (stream_id, stream_type, source, sequence, kind) do nothing;

    -- An id that was used before may still lie in an old run, which would show the event twice.
    with reused as (
        delete from eventstore_log where position in (
            select run.position from unnest(ids) id
            cross join lateral (select * from eventstore_log where last_id >= id order by last_id limit 1) run
            where run.first_id <= id)
        returning *
    )
    insert into eventstore_log (position, first_id, last_id)
    select position - last_id + max(id), min(id), max(id)
    from (
        select run.position, run.last_id, e.id, e.id - row_number() over (order by e.id) as neighbours
        from reused run join eventstore_events e on e.id between run.first_id and run.last_id
        where not exists (select from unnest(ids) late where late = e.id)
    ) kept
    group by position, last_id, neighbours;

    insert into eventstore_log (position, first_id, last_id)
    select coalesce(head, 0) + max(place), min(id), max(id)
    from (
        select id, place, place - row_number() over (partition by id - place order by place) as neighbours
        from (
            select id, row_number() over (order by highest_so_far, sequence) as place
            from (
                select id, sequence, max(id) over (partition by stream_id, stream_type, source order by sequence) as highest_so_far
                from eventstore_events join unnest(ids) id using (id)
            ) late
        ) numbered
    ) runs
    group by id - place, neighbours;
end $$;

create or replace function eventstore_has_pending() returns boolean
language plpgsql stable set enable_seqscan = off set enable_bitmapscan = off set jit = off
set max_parallel_workers_per_gather = 0 as $$
begin
    return exists (
        select from eventstore_pending
        where id > (select floor from eventstore_sequencer where only_row)
    ) or eventstore_sequencer_is_lost();
end $$;

-- Must run at READ COMMITTED: each statement has to see what the last holder of the lock committed.
create or replace function eventstore_sequence(most integer, out head bigint, out moved bigint)
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set jit = off
set plan_cache_mode = force_generic_plan as $$
declare
    marks          eventstore_sequencer;
    oldest_running xid8;
    logged         bigint;
    lowest         bigint;
    highest        bigint;
    must_mend      boolean;
begin
    perform pg_advisory_xact_lock(1702259572, 'eventstore_log'::regclass::oid::integer);
    select * into marks from eventstore_sequencer where only_row;
    oldest_running := pg_snapshot_xmin(pg_current_snapshot());
    select coalesce(max(position), 0), max(last_id) into head, logged from eventstore_log;
    select min(id), max(id) into lowest, highest
    from (select id from eventstore_pending where id > marks.floor order by id limit most) oldest;

    must_mend := eventstore_sequencer_is_lost();
    if logged is null then
        must_mend := must_mend or (lowest is not null and exists (select from eventstore_lanes where position > 0));
    elsif lowest <= logged then
        must_mend := must_mend or exists (
            select from eventstore_pending p
            where p.id between lowest and least(highest, logged)
            and (p.id >= (select first_id from eventstore_log where last_id >= p.id order by last_id limit 1)
                 -- This shows a counter that went back also to a role that may not read it.
                 or p.id < (select (select id from eventstore_events earlier
                                    where (stream_id, stream_type, source, sequence) = (e.stream_id, e.stream_type, e.source, e.sequence - 1)
                                    and exists (select from eventstore_pending where id = earlier.id))
                            from eventstore_events e where e.id = p.id)));
    end if;
    moved := 0;
    if must_mend then
        perform eventstore_mend();
        select coalesce(max(position), 0) into head from eventstore_log;
        return;
    elsif lowest is null then
        return;
    end if;

    -- Only events with a position leave the database. Flushing this commit flushes theirs too.
    if current_setting('synchronous_commit') = 'off' then
        perform set_config('synchronous_commit', 'on', true);
    end if;
    with taken as (
        delete from eventstore_pending where id > marks.floor and id <= highest returning id
    ), runs as (
        insert into eventstore_log (position, first_id, last_id)
        select head + max(place), min(id), max(id)
        from (select id, row_number() over (order by id) as place from taken) numbered
        group by id - place
        returning first_id, last_id
    )
    select coalesce(sum(last_id - first_id + 1), 0) into moved from runs;
    head := head + moved;
    -- Callers take `most` to mean that there may be more.
    moved := least(moved, most);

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

select set_config('search_path', current_setting('eventstore.search_path'), true),
       set_config('lock_timeout', current_setting('eventstore.lock_timeout'), true);
