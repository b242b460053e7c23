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
INSERT INTO public.deliveries VALUES (6, '', 'handled', 1);
INSERT INTO public.deliveries VALUES (7, '', 'handled', 2);
INSERT INTO public.deliveries VALUES (8, '', 'handled', 3);
INSERT INTO public.deliveries VALUES (9, '', 'old', 1);
INSERT INTO public.deliveries VALUES (10, '', 'old', 2);
INSERT INTO public.deliveries VALUES (11, '', 'skipped', 2);
INSERT INTO public.deliveries VALUES (12, '', 'skipped', 3);
INSERT INTO public.deliveries VALUES (16, 'shop', 'hole', 1);
INSERT INTO public.deliveries VALUES (17, 'shop', 'whole', 1);
INSERT INTO public.deliveries VALUES (18, 'shop', 'whole', 2);
INSERT INTO public.deliveries VALUES (19, 'shop', 'whole', 3);
INSERT INTO public.eventstore_cursors VALUES ('shop', 'order', 6, '01a28b8f-8993-732a-9a15-53020f2fb076');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (1, 1, 1797637768589899, 2, 118, '01a28b8f-858d-754c-afff-71de8c760ddc', 'order', 'handled', '', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (2, 2, 1797637768601418, 2, 118, '01a28b8f-8599-7557-962a-b70cb85fb499', 'order', 'handled', '', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (3, 3, 1797637768611458, 2, 118, '01a28b8f-85a3-776c-8e0c-fcae70e13d4a', 'order', 'handled', '', 'order.placed', '{"user":"ann"}', '{"number":3,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (4, 1, 1797637768651004, 1, 189, '01a28b8f-85cb-774a-ab1f-d5f75c06ed39', 'order', 'old', '', 'order.placed', '{"user":"ann"}', '{"number":"1"}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (5, 2, 1797637768663349, 1, 189, '01a28b8f-85d7-7761-8d60-e3d3a519938e', 'order', 'old', '', 'order.placed', '{"user":"ann"}', '{"number":"2"}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (6, 1, 1797637768718997, 2, 109, '01a28b8f-860e-7458-9b24-4af0f59bde70', 'order', 'parked-1', '', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (7, 2, 1797637768729549, 2, 109, '01a28b8f-8619-71cb-8a11-1edc543bd602', 'order', 'parked-1', '', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (8, 3, 1797637768739612, 2, 109, '01a28b8f-8623-710b-9d68-10f2a93bb917', 'order', 'parked-1', '', 'order.placed', '{"user":"ann"}', '{"number":3,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (9, 1, 1797637768787534, 2, 29, '01a28b8f-8653-715b-a14c-2f83e71cf630', 'order', 'parked-2', '', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (10, 2, 1797637768796323, 2, 29, '01a28b8f-865c-73f9-82c6-f5fcfa0cc917', 'order', 'parked-2', '', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (11, 1, 1797637768831599, 2, 84, '01a28b8f-867f-74f7-ac9f-a179f1a2129a', 'order', 'skipped', '', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (12, 2, 1797637768843480, 2, 84, '01a28b8f-868b-7697-9191-af2d57fb34dd', 'order', 'skipped', '', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (13, 3, 1797637768851579, 2, 84, '01a28b8f-8693-7501-b7c0-caa9ae6944ed', 'order', 'skipped', '', 'order.placed', '{"user":"ann"}', '{"number":3,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (14, 1, 1797637769449533, 1, 71, '01a28b8f-88e9-7402-bcaa-c271bfbe3907', 'order', 'whole', 'shop', 'order.placed', '{"user":"ann"}', '{"number":"1"}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (15, 2, 1797637769491575, 2, 71, '01a28b8f-8913-7666-a3fd-b9542a92877e', 'order', 'whole', 'shop', 'order.placed', '{"k00":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k01":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k02":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k03":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k04":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k05":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k06":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k07":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k08":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k09":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k10":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k11":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k12":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k13":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k14":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k15":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k16":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k17":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k18":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k19":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k20":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k21":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k22":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k23":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k24":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k25":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k26":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k27":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k28":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k29":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k30":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k31":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k32":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k33":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k34":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k35":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k36":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k37":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k38":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k39":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k40":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k41":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k42":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k43":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k44":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k45":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k46":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k47":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k48":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k49":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k50":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k51":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k52":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k53":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k54":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k55":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k56":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k57":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k58":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k59":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k60":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k61":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k62":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv","k63":"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (16, 3, 1797637769537044, 2, 71, '01a28b8f-8941-75a5-82cf-d671aa6be22e', 'order', 'whole', 'shop', 'order.placed', '{"user":"ann"}', '{"number":3,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (17, 1, 1797637769575150, 2, 89, '01a28b8f-8967-74fa-9e21-1be8324d1437', 'order', 'parked-1', 'shop', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (18, 2, 1797637769587354, 2, 89, '01a28b8f-8973-70bb-918d-ebdf337eb6d3', 'order', 'parked-1', 'shop', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (19, 1, 1797637769619226, 2, 194, '01a28b8f-8993-732a-9a15-53020f2fb076', 'order', 'hole', 'shop', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (20, 3, 1797637772729185, 1, 189, '01a28b8f-95b9-76c2-b8a2-51a1500598d8', 'order', 'old', '', 'order.placed', '{"user":"ann"}', '{"number":"3"}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (21, 4, 1797637772741249, 1, 189, '01a28b8f-95c5-7520-801b-17490b62acfd', 'order', 'old', '', 'order.placed', '{"user":"ann"}', '{"number":"4"}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (22, 1, 1797637772773515, 2, 208, '01a28b8f-95e5-74d7-a7e2-a6e78991a391', 'order', 'backlog', '', 'order.placed', '{"user":"ann"}', '{"number":1,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (23, 2, 1797637772783345, 2, 208, '01a28b8f-95ef-75e3-b565-ff91e98ba115', 'order', 'backlog', '', 'order.placed', '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (24, 3, 1797637772791571, 2, 208, '01a28b8f-95f7-7677-bc37-018893d65531', 'order', 'backlog', '', 'order.placed', '{"user":"ann"}', '{"number":3,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (25, 4, 1797637772873192, 2, 208, '01a28b8f-9649-73a9-81ed-5e302c026ea4', 'order', 'backlog', '', 'order.placed', '{"user":"ann"}', '{"number":4,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (26, 5, 1797637772886457, 2, 208, '01a28b8f-9656-7503-a576-f1cb3e601992', 'order', 'backlog', '', 'order.placed', '{"user":"ann"}', '{"number":5,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_events OVERRIDING SYSTEM VALUE VALUES (27, 6, 1797637772893918, 2, 208, '01a28b8f-965d-7350-9fcf-7b556c5e2a96', 'order', 'backlog', '', 'order.placed', '{"user":"ann"}', '{"number":6,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_held VALUES ('order', 'large', 'shop', 2, '01a28b8f-9261-7365-babe-918cd2e166f3', 'order.placed', 2, 1797637771873944, '{"user":"ann"}', '{"number":2,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_held VALUES ('order', 'hole', 'shop', 3, '01a28b8f-9207-7508-888d-a1c6e756ef0c', 'order.placed', 2, 1797637771783227, '{"user":"ann"}', '{"number":3,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_held VALUES ('order', 'hole', 'shop', 4, '01a28b8f-9212-7373-8b02-3d8f288538d4', 'order.placed', 2, 1797637771794601, '{"user":"ann"}', '{"number":4,"note":null,"items":{"blåbær \"wild\"\u0000":2},"payments":["Cash",{"Card":{"last_digits":4242,"is_credit":true}}]}');
INSERT INTO public.eventstore_holes VALUES ('order', 'hole', 'shop', 4, 1797637772434264, 1797637774465318, 1, NULL);
INSERT INTO public.eventstore_holes VALUES ('order', 'large', 'shop', 2, 1797637772434264, 1797637774465319, 1, NULL);
INSERT INTO public.eventstore_lanes VALUES ('eventstore.relay', 0, 1, 19, NULL, 0, false, 39755785465658);
INSERT INTO public.eventstore_lanes VALUES ('delivery', 0, 2, 19, NULL, 0, false, 266215989738191);
INSERT INTO public.eventstore_lanes VALUES ('delivery', 1, 2, 19, NULL, 0, false, 266215989738194);
INSERT INTO public.eventstore_log VALUES (13, 1, 13);
INSERT INTO public.eventstore_log VALUES (19, 14, 19);
INSERT INTO public.eventstore_log VALUES (24, 20, 24);
INSERT INTO public.eventstore_migrations VALUES (1);
INSERT INTO public.eventstore_pending VALUES (25);
INSERT INTO public.eventstore_pending VALUES (26);
INSERT INTO public.eventstore_pending VALUES (27);
INSERT INTO public.eventstore_quarantine OVERRIDING SYSTEM VALUE VALUES (1, 1797637772434264, -8210690784084772340, false, 'the payload of `order.placed` has 2127 bytes and the limit is 1000; store a reference to the large part, or raise `max_payload_bytes` on the builder', 'order.placed', 'application/cloudevents+json', '{}', '\x7b227370656376657273696f6e223a22312e30222c226964223a2230316132386238662d393233652d373239632d396162362d356364333564656563613666222c22736f75726365223a2273686f70222c2274797065223a226f726465722e706c61636564222c2274696d65223a22323032362d31322d31385432333a34393a33312e3833383435325a222c2264617461636f6e74656e7474797065223a226170706c69636174696f6e2f6a736f6e222c227375626a656374223a226c61726765222c2273747265616d73657175656e6365223a2231222c226461746176657273696f6e223a322c226576656e746d65746164617461223a227b5c22757365725c223a5c22616e6e5c227d222c2264617461223a7b226e756d626572223a312c226e6f7465223a227878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878787878222c226974656d73223a7b22626cc3a562c3a672205c2277696c645c225c7530303030223a327d2c227061796d656e7473223a5b2243617368222c7b2243617264223a7b226c6173745f646967697473223a343234322c2269735f637265646974223a747275657d7d5d7d7d');
INSERT INTO public.eventstore_releases OVERRIDING SYSTEM VALUE VALUES (1, 'delivery', '["order.placed"]');
INSERT INTO public.eventstore_schemas OVERRIDING SYSTEM VALUE VALUES (1, 'event', 'order.placed', 1, '{"properties":{"number":{"type":"string"}},"required":["number"],"type":"object"}', 'active');
INSERT INTO public.eventstore_schemas OVERRIDING SYSTEM VALUE VALUES (2, 'event', 'order.placed', 2, '{"$defs":{"format_1_peer.Payment":{"oneOf":[{"const":"Cash","type":"string"},{"additionalProperties":false,"properties":{"Voucher":{"type":"string"}},"required":["Voucher"],"type":"object"},{"additionalProperties":false,"properties":{"Card":{"properties":{"is_credit":{"type":"boolean"},"last_digits":{"format":"uint16","minimum":0,"type":"integer"}},"required":["is_credit","last_digits"],"type":"object"}},"required":["Card"],"type":"object"}]}},"properties":{"items":{"additionalProperties":{"format":"uint32","minimum":0,"type":"integer"},"type":"object"},"note":{"type":["string","null"]},"number":{"format":"int64","type":"integer"},"payments":{"items":{"$ref":"#/$defs/format_1_peer.Payment"},"type":"array"}},"required":["items","number","payments"],"type":"object"}', 'active');
INSERT INTO public.eventstore_sequencer VALUES (true, 0, 0, '0');
INSERT INTO public.eventstore_skipped OVERRIDING SYSTEM VALUE VALUES (1, 'delivery', 'order', 'skipped', '', 1, 1, 'no van for skipped', 1797637769244747);
INSERT INTO public.eventstore_stalls VALUES ('delivery', 'order', 'parked-1', '', 109, 1, 6, 'parked', 2, 1797637769029474, NULL, 'no van for parked-1');
INSERT INTO public.eventstore_stalls VALUES ('delivery', 'order', 'parked-2', '', 29, 1, 9, 'parked', 2, 1797637769050287, NULL, 'no van for parked-2');
INSERT INTO public.eventstore_stalls VALUES ('delivery', 'order', 'parked-1', 'shop', 89, 1, 17, 'parked', 2, 1797637770200149, NULL, 'no van for parked-1');
INSERT INTO public.eventstore_streams VALUES (3, 0, 0, 0, 'order', 'handled', '');
INSERT INTO public.eventstore_streams VALUES (3, 0, 0, 0, 'order', 'parked-1', '');
INSERT INTO public.eventstore_streams VALUES (2, 0, 0, 0, 'order', 'parked-2', '');
INSERT INTO public.eventstore_streams VALUES (3, 0, 0, 0, 'order', 'skipped', '');
INSERT INTO public.eventstore_streams VALUES (3, 0, 0, 0, 'order', 'whole', 'shop');
INSERT INTO public.eventstore_streams VALUES (2, 0, 0, 0, 'order', 'parked-1', 'shop');
INSERT INTO public.eventstore_streams VALUES (1, 0, 0, 0, 'order', 'hole', 'shop');
INSERT INTO public.eventstore_streams VALUES (4, 0, 0, 0, 'order', 'old', '');
INSERT INTO public.eventstore_streams VALUES (6, 0, 0, 0, 'order', 'backlog', '');
INSERT INTO public.eventstore_subscribers VALUES ('delivery', '{"names":["order.placed"],"stream_types":[],"everything":false,"local_only":false,"starts":[],"ends":[]}', false, 1797637772579756, NULL);
INSERT INTO public.eventstore_subscribers VALUES ('eventstore.relay', '{"names":[],"stream_types":[],"everything":true,"local_only":true,"starts":[],"ends":[]}', false, 1797637772585133, NULL);
SELECT pg_catalog.setval('public.deliveries_id_seq', 19, true);
SELECT pg_catalog.setval('public.eventstore_events_id_seq', 27, true);
SELECT pg_catalog.setval('public.eventstore_quarantine_id_seq', 1, true);
SELECT pg_catalog.setval('public.eventstore_releases_id_seq', 1, true);
SELECT pg_catalog.setval('public.eventstore_republish_id_seq', 1, false);
SELECT pg_catalog.setval('public.eventstore_schemas_id_seq', 2, true);
SELECT pg_catalog.setval('public.eventstore_skipped_id_seq', 1, true);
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
