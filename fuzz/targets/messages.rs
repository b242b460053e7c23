//! CloudEvents and control messages: lines of `name=value` headers, an empty line, and the body.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let split = input.windows(2).position(|pair| pair == b"\n\n");
    let (head, body) = split.map_or((&[][..], input), |end| (&input[..end], &input[end + 2..]));
    let head = String::from_utf8_lossy(head);
    let headers = head.lines().filter_map(|line| line.split_once('='));
    eventstore::__private::parse_message(
        "",
        headers.map(|(name, value)| (name.into(), value.into())).collect(),
        body,
    );
});
