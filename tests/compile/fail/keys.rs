use eventstore::{event, normalize, upcast};

#[event(stream = "order", nmae = "placed")]
struct UnknownKey;

#[event(stream = "order", name = "placed", name = "again")]
struct RepeatedKey;

#[event(name = "placed")]
struct NoStream;

#[event(stream = "order", name = "placed", version = 0)]
struct VersionZero;

#[event(stream = "order", name = "placed", version = "2")]
struct QuotedVersion;

#[event(stream = "my.order", name = "placed")]
struct DottedStream;

#[event(stream = "order", name = "was placed")]
struct BadName;

#[normalize(name = "user", version = 2, unmarked = 3)]
struct UnmarkedFromTheFuture;

// A type whose attribute failed gives no further errors where it is used.
#[upcast(from = 1)]
fn quiet(_: VersionZero) -> BadName {
    BadName
}

fn main() {}
