SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE FUNCTION public.eventstore_has_pending() RETURNS boolean
    LANGUAGE plpgsql STABLE
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET max_parallel_workers_per_gather TO '0'
    AS $$
begin
    return exists (
        select from eventstore_pending
        where id > (select floor from eventstore_sequencer where only_row)
    );
end $$;
CREATE FUNCTION public.eventstore_sequence(most integer, OUT head bigint, OUT moved bigint) RETURNS record
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET jit TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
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
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.deliveries (
    id bigint NOT NULL,
    source text,
    stream_id text,
    number bigint
);
CREATE SEQUENCE public.deliveries_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.deliveries_id_seq OWNED BY public.deliveries.id;
CREATE TABLE public.eventstore_cursors (
    source text NOT NULL COLLATE pg_catalog."C",
    stream_type text NOT NULL COLLATE pg_catalog."C",
    "position" bigint NOT NULL,
    anchor text
);
CREATE TABLE public.eventstore_events (
    id bigint NOT NULL,
    sequence bigint NOT NULL,
    recorded_at bigint NOT NULL,
    version integer NOT NULL,
    slot smallint NOT NULL,
    event_id text NOT NULL,
    stream_type text NOT NULL COLLATE pg_catalog."C",
    stream_id text NOT NULL COLLATE pg_catalog."C",
    source text NOT NULL COLLATE pg_catalog."C",
    name text NOT NULL COLLATE pg_catalog."C",
    metadata text,
    payload text NOT NULL
);
ALTER TABLE public.eventstore_events ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.eventstore_events_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.eventstore_held (
    stream_type text NOT NULL COLLATE pg_catalog."C",
    stream_id text NOT NULL COLLATE pg_catalog."C",
    source text NOT NULL COLLATE pg_catalog."C",
    sequence bigint NOT NULL,
    event_id text NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    version integer NOT NULL,
    recorded_at bigint NOT NULL,
    metadata text,
    payload text NOT NULL
);
CREATE TABLE public.eventstore_holes (
    stream_type text NOT NULL COLLATE pg_catalog."C",
    stream_id text NOT NULL COLLATE pg_catalog."C",
    source text NOT NULL COLLATE pg_catalog."C",
    through_sequence bigint NOT NULL,
    noticed_at bigint NOT NULL,
    ask_at bigint NOT NULL,
    asks integer NOT NULL,
    reason text
);
CREATE TABLE public.eventstore_lanes (
    subscriber text NOT NULL COLLATE pg_catalog."C",
    lane integer NOT NULL,
    lanes integer NOT NULL,
    "position" bigint NOT NULL,
    ahead text,
    replay_until bigint NOT NULL,
    paused boolean NOT NULL,
    revision bigint NOT NULL
)
WITH (fillfactor='50', autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='1000');
CREATE TABLE public.eventstore_log (
    "position" bigint NOT NULL,
    first_id bigint NOT NULL,
    last_id bigint NOT NULL
);
CREATE TABLE public.eventstore_migrations (
    version integer NOT NULL
);
CREATE TABLE public.eventstore_pending (
    id bigint NOT NULL
)
WITH (autovacuum_vacuum_scale_factor='0', autovacuum_vacuum_threshold='10000', vacuum_truncate='false');
CREATE TABLE public.eventstore_quarantine (
    id bigint NOT NULL,
    received_at bigint NOT NULL,
    fingerprint bigint NOT NULL,
    retry boolean NOT NULL,
    reason text NOT NULL,
    routing_key text NOT NULL,
    content_type text NOT NULL,
    headers text NOT NULL,
    body bytea NOT NULL
);
ALTER TABLE public.eventstore_quarantine ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.eventstore_quarantine_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.eventstore_received (
    source text NOT NULL COLLATE pg_catalog."C",
    event_id text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE public.eventstore_releases (
    id bigint NOT NULL,
    subscriber text NOT NULL COLLATE pg_catalog."C",
    names text NOT NULL
);
ALTER TABLE public.eventstore_releases ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.eventstore_releases_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.eventstore_republish (
    id bigint NOT NULL,
    after_position bigint NOT NULL,
    through_position bigint NOT NULL
);
ALTER TABLE public.eventstore_republish ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.eventstore_republish_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.eventstore_schemas (
    id bigint NOT NULL,
    kind text NOT NULL,
    name text NOT NULL,
    version integer NOT NULL,
    shape text NOT NULL,
    state text NOT NULL
);
ALTER TABLE public.eventstore_schemas ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.eventstore_schemas_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.eventstore_sequencer (
    only_row boolean DEFAULT true NOT NULL,
    floor bigint NOT NULL,
    candidate bigint NOT NULL,
    candidate_xid xid8 NOT NULL,
    CONSTRAINT eventstore_sequencer_only_row_check CHECK (only_row)
);
CREATE TABLE public.eventstore_skipped (
    id bigint NOT NULL,
    subscriber text NOT NULL COLLATE pg_catalog."C",
    stream_type text NOT NULL COLLATE pg_catalog."C",
    stream_id text NOT NULL COLLATE pg_catalog."C",
    source text NOT NULL COLLATE pg_catalog."C",
    first_sequence bigint NOT NULL,
    last_sequence bigint NOT NULL,
    reason text NOT NULL,
    skipped_at bigint NOT NULL
);
ALTER TABLE public.eventstore_skipped ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.eventstore_skipped_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.eventstore_stalls (
    subscriber text NOT NULL COLLATE pg_catalog."C",
    stream_type text NOT NULL COLLATE pg_catalog."C",
    stream_id text NOT NULL COLLATE pg_catalog."C",
    source text NOT NULL COLLATE pg_catalog."C",
    slot smallint NOT NULL,
    sequence bigint NOT NULL,
    "position" bigint NOT NULL,
    state text NOT NULL,
    attempts integer NOT NULL,
    since bigint NOT NULL,
    retry_at bigint,
    reason text NOT NULL
);
CREATE TABLE public.eventstore_streams (
    last_sequence bigint NOT NULL,
    pruned_sequence bigint DEFAULT 0 NOT NULL,
    pruned_position bigint DEFAULT 0 NOT NULL,
    pruned_time bigint DEFAULT 0 NOT NULL,
    stream_type text NOT NULL COLLATE pg_catalog."C",
    stream_id text NOT NULL COLLATE pg_catalog."C",
    source text NOT NULL COLLATE pg_catalog."C"
)
WITH (fillfactor='80');
CREATE TABLE public.eventstore_subscribers (
    name text NOT NULL COLLATE pg_catalog."C",
    interest text NOT NULL,
    paused boolean DEFAULT false NOT NULL,
    seen_at bigint,
    problem text
);
CREATE TABLE public.eventstore_subscriptions (
    subscriber text NOT NULL COLLATE pg_catalog."C",
    stream_type text NOT NULL COLLATE pg_catalog."C",
    stream_id text NOT NULL COLLATE pg_catalog."C",
    source text NOT NULL COLLATE pg_catalog."C",
    is_open boolean NOT NULL
);
CREATE TABLE public.eventstore_unhandled (
    subscriber text NOT NULL COLLATE pg_catalog."C",
    stream_type text NOT NULL COLLATE pg_catalog."C",
    stream_id text NOT NULL COLLATE pg_catalog."C",
    source text NOT NULL COLLATE pg_catalog."C",
    slot smallint NOT NULL,
    "position" bigint NOT NULL
);
ALTER TABLE ONLY public.deliveries ALTER COLUMN id SET DEFAULT nextval('public.deliveries_id_seq'::regclass);
INSERT INTO public.deliveries VALUES (1, '', 'parked-1', 1);
INSERT INTO public.deliveries VALUES (2, '', 'whole', 1);
INSERT INTO public.deliveries VALUES (3, '', 'parked-1', 2);
INSERT INTO public.deliveries VALUES (4, '', 'whole', 2);
INSERT INTO public.deliveries VALUES (5, '', 'hole', 1);
INSERT INTO public.deliveries VALUES (6, '', 'whole', 3);
INSERT INTO public.deliveries VALUES (7, '', 'hole', 2);
INSERT INTO public.deliveries VALUES (8, '', 'hole', 3);
INSERT INTO public.deliveries VALUES (9, '', 'hole', 4);
INSERT INTO public.deliveries VALUES (10, '', 'large', 1);
INSERT INTO public.deliveries VALUES (11, '', 'large', 2);
INSERT INTO public.deliveries VALUES (12, 'depot', 'parked-1', 1);
INSERT INTO public.deliveries VALUES (13, 'depot', 'parked-1', 2);
INSERT INTO public.deliveries VALUES (14, 'depot', 'parked-1', 3);
INSERT INTO public.deliveries VALUES (15, 'depot', 'parked-2', 1);
INSERT INTO public.deliveries VALUES (16, 'depot', 'parked-2', 2);
INSERT INTO public.deliveries VALUES (17, 'depot', 'handled', 1);
INSERT INTO public.deliveries VALUES (18, 'depot', 'handled', 2);
INSERT INTO public.deliveries VALUES (19, 'depot', 'handled', 3);
INSERT INTO public.deliveries VALUES (20, 'depot', 'old', 1);
INSERT INTO public.deliveries VALUES (21, 'depot', 'old', 2);
INSERT INTO public.deliveries VALUES (22, 'depot', 'skipped', 1);
INSERT INTO public.deliveries VALUES (23, 'depot', 'skipped', 2);
INSERT INTO public.deliveries VALUES (24, 'depot', 'skipped', 3);
INSERT INTO public.eventstore_cursors VALUES ('depot', 'order', 19, '01a28b8f-8993-732a-9a15-53020f2fb076');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (1, 1, 1797637769449533, 1, 36, '01a28b8f-88e9-7402-bcaa-c271bfbe3907', 'order', 'whole', '', 'order.placed', '{"user":"ann"}', '{"number":"1"}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (2, 2, 1797637769491575, 2, 36, '01a28b8f-8913-7666-a3fd-b9542a92877e', 'order', 'whole', '', 'order.placed', '{"k00":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k01":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k02":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k03":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k04":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k05":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k06":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k07":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k08":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k09":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k10":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k11":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k12":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k13":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k14":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k15":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k16":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k17":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k18":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k19":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k20":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k21":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k22":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k23":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k24":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k25":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k26":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k27":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k28":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k29":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k30":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k31":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k32":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k33":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k34":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k35":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k36":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k37":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k38":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k39":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k40":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k41":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k42":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k43":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k44":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k45":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k46":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k47":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k48":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k49":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k50":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k51":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k52":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k53":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k54":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k55":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k56":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k57":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k58":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k59":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k60":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k61":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k62":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k63":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (3, 3, 1797637769537044, 2, 36, '01a28b8f-8941-75a5-82cf-d671aa6be22e', 'order', 'whole', '', 'order.placed', '{"user":"ann"}', '{"number":3,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (4, 1, 1797637769575150, 2, 109, '01a28b8f-8967-74fa-9e21-1be8324d1437', 'order', 'parked-1', '', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (5, 2, 1797637769587354, 2, 109, '01a28b8f-8973-70bb-918d-ebdf337eb6d3', 'order', 'parked-1', '', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (6, 1, 1797637769619226, 2, 17, '01a28b8f-8993-732a-9a15-53020f2fb076', 'order', 'hole', '', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (7, 2, 1797637771462214, 2, 17, '01a28b8f-90c6-701e-8c4c-dead56b0ff75', 'order', 'hole', '', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (8, 3, 1797637771783227, 2, 17, '01a28b8f-9207-7508-888d-a1c6e756ef0c', 'order', 'hole', '', 'order.placed', '{"user":"ann"}', '{"number":3,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (9, 4, 1797637771794601, 2, 17, '01a28b8f-9212-7373-8b02-3d8f288538d4', 'order', 'hole', '', 'order.placed', '{"user":"ann"}', '{"number":4,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (10, 1, 1797637771838452, 2, 155, '01a28b8f-923e-729c-9ab6-5cd35deeca6f', 'order', 'large', '', 'order.placed', '{"user":"ann"}', '{"number":1,"note":"xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx","items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (11, 2, 1797637771873944, 2, 155, '01a28b8f-9261-7365-babe-918cd2e166f3', 'order', 'large', '', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (12, 1, 1797637768589899, 2, 94, '01a28b8f-858d-754c-afff-71de8c760ddc', 'order', 'handled', 'depot', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (13, 2, 1797637768601418, 2, 94, '01a28b8f-8599-7557-962a-b70cb85fb499', 'order', 'handled', 'depot', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (14, 3, 1797637768611458, 2, 94, '01a28b8f-85a3-776c-8e0c-fcae70e13d4a', 'order', 'handled', 'depot', 'order.placed', '{"user":"ann"}', '{"number":3,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (15, 1, 1797637768651004, 1, 216, '01a28b8f-85cb-774a-ab1f-d5f75c06ed39', 'order', 'old', 'depot', 'order.placed', '{"user":"ann"}', '{"number":"1"}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (16, 2, 1797637768663349, 1, 216, '01a28b8f-85d7-7761-8d60-e3d3a519938e', 'order', 'old', 'depot', 'order.placed', '{"user":"ann"}', '{"number":"2"}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (17, 1, 1797637768718997, 2, 35, '01a28b8f-860e-7458-9b24-4af0f59bde70', 'order', 'parked-1', 'depot', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (18, 2, 1797637768729549, 2, 35, '01a28b8f-8619-71cb-8a11-1edc543bd602', 'order', 'parked-1', 'depot', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (19, 3, 1797637768739612, 2, 35, '01a28b8f-8623-710b-9d68-10f2a93bb917', 'order', 'parked-1', 'depot', 'order.placed', '{"user":"ann"}', '{"number":3,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (20, 1, 1797637768787534, 2, 65, '01a28b8f-8653-715b-a14c-2f83e71cf630', 'order', 'parked-2', 'depot', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (21, 2, 1797637768796323, 2, 65, '01a28b8f-865c-73f9-82c6-f5fcfa0cc917', 'order', 'parked-2', 'depot', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (22, 1, 1797637768831599, 2, 182, '01a28b8f-867f-74f7-ac9f-a179f1a2129a', 'order', 'skipped', 'depot', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (23, 2, 1797637768843480, 2, 182, '01a28b8f-868b-7697-9191-af2d57fb34dd', 'order', 'skipped', 'depot', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (24, 3, 1797637768851579, 2, 182, '01a28b8f-8693-7501-b7c0-caa9ae6944ed', 'order', 'skipped', 'depot', 'order.placed', '{"user":"ann"}', '{"number":3,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (25, 1, 1797637772937515, 2, 247, '01a28b8f-9689-7195-aa76-fbc999fa16d4', 'order', 'unpublished', '', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (26, 2, 1797637772952325, 2, 247, '01a28b8f-9698-702c-a9b7-414a7a6ffda2', 'order', 'unpublished', '', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_lanes VALUES ('eventstore.relay', 0, 1, 24, NULL, 0, false, 107006392017605);
INSERT INTO public.eventstore_lanes VALUES ('delivery', 1, 2, 24, NULL, 0, false, 227676130659133);
INSERT INTO public.eventstore_lanes VALUES ('delivery', 0, 2, 24, NULL, 0, false, 227676130659133);
INSERT INTO public.eventstore_log VALUES (6, 1, 6);
INSERT INTO public.eventstore_log VALUES (7, 7, 7);
INSERT INTO public.eventstore_log VALUES (11, 8, 11);
INSERT INTO public.eventstore_log VALUES (24, 12, 24);
INSERT INTO public.eventstore_migrations VALUES (1);
INSERT INTO public.eventstore_pending VALUES (25);
INSERT INTO public.eventstore_pending VALUES (26);
INSERT INTO public.eventstore_releases OVERRIDING SYSTEM VALUE VALUES (1, 'delivery', '["order.placed"]');
INSERT INTO public.eventstore_schemas OVERRIDING SYSTEM VALUE VALUES (1, 'event', 'order.placed', 1, '{"properties":{"number":{"type":"string"}},"required":["number"],"type":"object"}', 'active');
INSERT INTO public.eventstore_schemas OVERRIDING SYSTEM VALUE VALUES (2, 'event', 'order.placed', 2, '{"$defs":{"format_1_peer.Payment":{"oneOf":[{"const":"Cash","type":"string"},{"additionalProperties":false,"properties":{"Voucher":{"type":"string"}},"required":["Voucher"],"type":"object"},{"additionalProperties":false,"properties":{"Card":{"properties":{"is_credit":{"type":"boolean"},"last_digits":{"format":"uint16","minimum":0,"type":"integer"}},"required":["is_credit","last_digits"],"type":"object"}},"required":["Card"],"type":"object"}]}},"properties":{"items":{"additionalProperties":{"format":"uint32","minimum":0,"type":"integer"},"type":"object"},"note":{"type":["string","null"]},"number":{"format":"int64","type":"integer"},"payments":{"items":{"$ref":"#/$defs/format_1_peer.Payment"},"type":"array"}},"required":["items","number","payments"],"type":"object"}', 'active');
INSERT INTO public.eventstore_sequencer VALUES (true, 0, 0, '0');
INSERT INTO public.eventstore_streams VALUES (3, 0, 0, 0, 'order', 'whole', '');
INSERT INTO public.eventstore_streams VALUES (2, 0, 0, 0, 'order', 'parked-1', '');
INSERT INTO public.eventstore_streams VALUES (4, 0, 0, 0, 'order', 'hole', '');
INSERT INTO public.eventstore_streams VALUES (2, 0, 0, 0, 'order', 'large', '');
INSERT INTO public.eventstore_streams VALUES (3, 0, 0, 0, 'order', 'parked-1', 'depot');
INSERT INTO public.eventstore_streams VALUES (2, 0, 0, 0, 'order', 'parked-2', 'depot');
INSERT INTO public.eventstore_streams VALUES (2, 0, 0, 0, 'order', 'old', 'depot');
INSERT INTO public.eventstore_streams VALUES (3, 0, 0, 0, 'order', 'handled', 'depot');
INSERT INTO public.eventstore_streams VALUES (3, 0, 0, 0, 'order', 'skipped', 'depot');
INSERT INTO public.eventstore_streams VALUES (2, 0, 0, 0, 'order', 'unpublished', '');
INSERT INTO public.eventstore_subscribers VALUES ('delivery', '{"names":["order.placed"],"stream_types":[],"everything":false,"local_only":false,"starts":[],"ends":[]}', false, 1797637772198423, NULL);
INSERT INTO public.eventstore_subscribers VALUES ('eventstore.relay', '{"names":[],"stream_types":[],"everything":true,"local_only":true,"starts":[],"ends":[]}', false, 1797637772200672, NULL);
SELECT pg_catalog.setval('public.deliveries_id_seq', 24, true);
SELECT pg_catalog.setval('public.eventstore_events_id_seq', 26, true);
SELECT pg_catalog.setval('public.eventstore_quarantine_id_seq', 1, false);
SELECT pg_catalog.setval('public.eventstore_releases_id_seq', 1, true);
SELECT pg_catalog.setval('public.eventstore_republish_id_seq', 1, false);
SELECT pg_catalog.setval('public.eventstore_schemas_id_seq', 2, true);
SELECT pg_catalog.setval('public.eventstore_skipped_id_seq', 1, false);
ALTER TABLE ONLY public.deliveries
    ADD CONSTRAINT deliveries_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.eventstore_cursors
    ADD CONSTRAINT eventstore_cursors_pkey PRIMARY KEY (source, stream_type);
ALTER TABLE ONLY public.eventstore_events
    ADD CONSTRAINT eventstore_events_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.eventstore_events
    ADD CONSTRAINT eventstore_events_stream_id_stream_type_source_sequence_key UNIQUE (stream_id, stream_type, source, sequence);
ALTER TABLE ONLY public.eventstore_held
    ADD CONSTRAINT eventstore_held_pkey PRIMARY KEY (stream_id, stream_type, source, sequence);
ALTER TABLE ONLY public.eventstore_holes
    ADD CONSTRAINT eventstore_holes_pkey PRIMARY KEY (stream_id, stream_type, source);
ALTER TABLE ONLY public.eventstore_lanes
    ADD CONSTRAINT eventstore_lanes_pkey PRIMARY KEY (subscriber, lane);
ALTER TABLE ONLY public.eventstore_log
    ADD CONSTRAINT eventstore_log_last_id_key UNIQUE (last_id);
ALTER TABLE ONLY public.eventstore_log
    ADD CONSTRAINT eventstore_log_pkey PRIMARY KEY ("position");
ALTER TABLE ONLY public.eventstore_migrations
    ADD CONSTRAINT eventstore_migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY public.eventstore_pending
    ADD CONSTRAINT eventstore_pending_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.eventstore_quarantine
    ADD CONSTRAINT eventstore_quarantine_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.eventstore_received
    ADD CONSTRAINT eventstore_received_pkey PRIMARY KEY (source, event_id);
ALTER TABLE ONLY public.eventstore_releases
    ADD CONSTRAINT eventstore_releases_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.eventstore_republish
    ADD CONSTRAINT eventstore_republish_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.eventstore_schemas
    ADD CONSTRAINT eventstore_schemas_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.eventstore_sequencer
    ADD CONSTRAINT eventstore_sequencer_pkey PRIMARY KEY (only_row);
ALTER TABLE ONLY public.eventstore_skipped
    ADD CONSTRAINT eventstore_skipped_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.eventstore_stalls
    ADD CONSTRAINT eventstore_stalls_pkey PRIMARY KEY (subscriber, stream_id, stream_type, source);
ALTER TABLE ONLY public.eventstore_streams
    ADD CONSTRAINT eventstore_streams_pkey PRIMARY KEY (stream_id, stream_type, source);
ALTER TABLE ONLY public.eventstore_subscribers
    ADD CONSTRAINT eventstore_subscribers_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.eventstore_subscriptions
    ADD CONSTRAINT eventstore_subscriptions_pkey PRIMARY KEY (subscriber, stream_id, stream_type, source);
ALTER TABLE ONLY public.eventstore_unhandled
    ADD CONSTRAINT eventstore_unhandled_pkey PRIMARY KEY (subscriber, stream_id, stream_type, source);
CREATE INDEX eventstore_holes_due ON public.eventstore_holes USING btree (ask_at);
CREATE INDEX eventstore_quarantine_fingerprint ON public.eventstore_quarantine USING btree (fingerprint);
CREATE INDEX eventstore_quarantine_retry ON public.eventstore_quarantine USING btree (id) WHERE retry;
CREATE INDEX eventstore_releases_newest ON public.eventstore_releases USING btree (subscriber, id);
CREATE INDEX eventstore_stalls_due ON public.eventstore_stalls USING btree (subscriber, retry_at) WHERE (retry_at IS NOT NULL);
CREATE INDEX eventstore_streams_pruned ON public.eventstore_streams USING btree (stream_type, pruned_position) WHERE (pruned_position > 0);
