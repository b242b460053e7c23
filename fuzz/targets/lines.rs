//! The lines of `import`. What one reads as must export to a line that reads the same.

#![no_main]

use eventstore::__private::rewrite_line;

libfuzzer_sys::fuzz_target!(|line: &[u8]| {
    let Ok(exported) = rewrite_line(line) else { return };
    assert_eq!(rewrite_line(exported.as_bytes()).unwrap(), exported);
});
