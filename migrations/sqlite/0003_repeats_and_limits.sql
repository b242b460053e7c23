-- Apply in one transaction. It only adds, so programs of formats 1 and 2 keep working.

-- What a handler appended or scheduled for the event at `position`, so that a replay does not do it again.
create table eventstore_follow_ups (
    subscriber text not null,
    position   integer not null,
    made       text not null,
    primary key (subscriber, position)
);
