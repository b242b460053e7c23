-- Apply in one transaction. It only adds, so programs of formats 1 and 2 keep working.
-- If it fails on its lock time-out, apply it again.

-- The additions go beside the existing tables, whichever schema is first on the search path.
select set_config('eventstore.search_path', current_setting('search_path'), true),
       set_config('eventstore.lock_timeout', current_setting('lock_timeout'), true);
select set_config('search_path', relnamespace::regnamespace::text, true), set_config('lock_timeout', '250ms', true)
from pg_class where oid = 'eventstore_migrations'::regclass;

-- What a handler appended or scheduled for the event at `position`, so that a replay does not do it again.
create table eventstore_follow_ups (
    subscriber text collate "C" not null,
    position   bigint not null,
    made       text not null,
    primary key (subscriber, position)
);

select set_config('search_path', current_setting('eventstore.search_path'), true),
       set_config('lock_timeout', current_setting('eventstore.lock_timeout'), true);
