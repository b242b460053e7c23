//! Cuts a file into its events: one on each line, or the items of JSON arrays. It holds one event at a time.

use std::fmt;
use std::io::{self, BufRead};

const BOM: &[u8] = "\u{feff}".as_bytes();

/// Where an event begins in its file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Position {
    line: u64,
    /// From 1, if it is in an array.
    item: Option<u64>,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.item {
            Some(item) => write!(f, "item {item} of the array, on line {}", self.line),
            None => write!(f, "line {}", self.line),
        }
    }
}

/// The text of one event, or why it cannot be had.
pub(super) type Entry = (Position, Result<Vec<u8>, String>);

pub(super) struct Entries<R> {
    reader: R,
    /// The most bytes that one event may have.
    longest: usize,
    line: u64,
    /// How many items of the open array have been read.
    items: Option<u64>,
    pub(super) bytes_read: u64,
}

impl<R: BufRead> Entries<R> {
    pub(super) fn new(reader: R, longest: usize) -> Self {
        Self { reader, longest, line: 1, items: None, bytes_read: 0 }
    }

    pub(super) fn next(&mut self) -> io::Result<Option<Entry>> {
        loop {
            // Files that were joined have a byte order mark each.
            let is_blank = |byte: u8| byte.is_ascii_whitespace() || BOM.contains(&byte);
            let first = self.read_until(&mut Vec::new(), |byte| !is_blank(byte))?;
            let position = Position { line: self.line, item: self.items.map(|items| items + 1) };
            match (first, self.items) {
                (Stop::End, None) => return Ok(None),
                (Stop::At(b'['), None) => {
                    self.items = Some(0);
                    self.advance(1);
                }
                (Stop::At(b']'), Some(0)) => {
                    self.items = None;
                    self.advance(1);
                }
                (Stop::TooLong, _) => return Ok(Some((position, Err(self.too_long())))),
                (_, None) => return Ok(Some((position, self.read_line()?))),
                (_, Some(_)) => return Ok(Some((position, self.read_item()?))),
            }
        }
    }

    fn read_line(&mut self) -> io::Result<Result<Vec<u8>, String>> {
        let mut text = Vec::new();
        Ok(match self.read_until(&mut text, |byte| byte == b'\n')? {
            Stop::TooLong => Err(self.too_long()),
            Stop::At(_) | Stop::End => Ok(text),
        })
    }

    /// Reads up to the array's next comma or its end. Whether that much is JSON is for the caller to find.
    fn read_item(&mut self) -> io::Result<Result<Vec<u8>, String>> {
        let mut text = Vec::new();
        let (mut depth, mut is_in_string, mut is_escaped) = (0_usize, false, false);
        let stop = self.read_until(&mut text, |byte| {
            match byte {
                _ if is_escaped => is_escaped = false,
                b'\\' if is_in_string => is_escaped = true,
                b'"' => is_in_string = !is_in_string,
                _ if is_in_string => {}
                b',' | b']' if depth == 0 => return true,
                b'[' | b'{' => depth += 1,
                b']' | b'}' => depth = depth.saturating_sub(1),
                _ => {}
            }
            false
        })?;
        Ok(match stop {
            Stop::At(byte) => {
                self.advance(1);
                self.items = self.items.filter(|_| byte == b',').map(|items| items + 1);
                Ok(text)
            }
            Stop::End => Err("the file ends inside the array; it may have been cut off".to_owned()),
            Stop::TooLong => Err(self.too_long()),
        })
    }

    /// Adds to `text` what comes before the first byte that `is_end`, and leaves that byte unread.
    fn read_until(&mut self, text: &mut Vec<u8>, mut is_end: impl FnMut(u8) -> bool) -> io::Result<Stop> {
        loop {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() {
                return Ok(Stop::End);
            }
            let length = buffer.iter().position(|byte| is_end(*byte)).unwrap_or(buffer.len());
            let (before, end) = (&buffer[..length], buffer.get(length).copied());
            self.line += before.iter().filter(|byte| **byte == b'\n').count() as u64;
            text.extend(before);
            self.advance(length);
            if text.len() > self.longest {
                return Ok(Stop::TooLong);
            } else if let Some(end) = end {
                return Ok(Stop::At(end));
            }
        }
    }

    fn advance(&mut self, bytes: usize) {
        self.reader.consume(bytes);
        self.bytes_read += bytes as u64;
    }

    fn too_long(&self) -> String {
        format!("it is longer than {} bytes; see `max_payload_bytes`", self.longest)
    }
}

enum Stop {
    At(u8),
    End,
    TooLong,
}

#[cfg(test)]
mod tests {
    use std::io::BufReader;

    use super::Entries;

    #[test]
    fn lines_and_arrays_are_cut_alike_wherever_the_buffer_ends() {
        let file = "\u{feff}{\"a\":1}\r\n\n[ ]\n[{\"b\":[1,2]},\n \"],\\\"\\\\\" ]\nlast";
        for capacity in [1, 2, 3, 64] {
            let (mut entries, mut found) =
                (Entries::new(BufReader::with_capacity(capacity, file.as_bytes()), 20), Vec::new());
            while let Some((position, text)) = entries.next().unwrap() {
                found.push(format!("{position}: {}", String::from_utf8(text.unwrap()).unwrap().trim()));
            }
            let expected = [
                "line 1: {\"a\":1}",
                "item 1 of the array, on line 4: {\"b\":[1,2]}",
                "item 2 of the array, on line 5: \"],\\\"\\\\\"",
                "line 6: last",
            ];
            assert_eq!((found, entries.bytes_read), (expected.map(String::from).to_vec(), file.len() as u64));
        }
    }
}
