//! Scans a body that is too large to keep, or cannot be parsed, for what an answer needs: its baton, and how many
//! requests it has.

use super::{Encoding, protobuf};
use crate::streams::baton;

/// Reads a body as it passes, in bounded memory. It takes any bytes, and checks nothing.
#[derive(Default)]
pub(crate) struct RequestScan {
    pub baton: Option<String>,
    pub requests: usize,
    /// The other fields are for JSON.
    protobuf: Option<protobuf::Scanner>,
    depth: usize,
    position: Position,
    /// The last string of the outermost object.
    text: Vec<u8>,
    /// The key of that object whose value is being read.
    key: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
enum Position {
    #[default]
    Outside,
    InString,
    AfterBackslash,
}

impl RequestScan {
    pub fn new(encoding: Encoding) -> Self {
        Self { protobuf: (encoding == Encoding::Protobuf).then(Default::default), ..Self::default() }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        if let Some(mut scanner) = self.protobuf.take() {
            scanner.feed(bytes, self);
            self.protobuf = Some(scanner);
            return;
        }
        for &byte in bytes {
            let is_outermost = self.depth == 1;
            match (self.position, byte) {
                (Position::AfterBackslash, _) => self.position = Position::InString,
                (Position::InString, b'\\') => self.position = Position::AfterBackslash,
                (Position::InString, b'"') => {
                    self.position = Position::Outside;
                    if is_outermost && self.key == b"baton" {
                        self.baton = String::from_utf8(self.text.clone()).ok();
                    }
                }
                (Position::InString, _) if is_outermost && self.text.len() <= baton::MAX_BYTES => {
                    self.text.push(byte)
                }
                (Position::InString, _) => {}
                (Position::Outside, b'"') => {
                    self.position = Position::InString;
                    self.text.clear();
                }
                (Position::Outside, b':') if is_outermost => self.key = std::mem::take(&mut self.text),
                (Position::Outside, b',') if is_outermost => self.key.clear(),
                (Position::Outside, b'{' | b'[') => {
                    self.requests += usize::from(self.depth == 2 && self.key == b"requests");
                    self.depth += 1;
                }
                (Position::Outside, b'}' | b']') => self.depth = self.depth.saturating_sub(1),
                (Position::Outside, _) => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_the_baton_and_counts_the_requests_however_the_body_is_cut() {
        let body = br#"{"x": "baton", "requests": [{"baton": "no", "sql": "\"}]{\\"}, {"a": [{}, {}]}, {}],
                        "y": [{}], "baton" : "yes", "z": "no"}"#;
        let protobuf = b"\x12\x02\x0a\x00\x0a\x03yes\x12\x00\x1a\x01\x12\x12\x84\x00\x0a\x02no";
        for (encoding, body) in [(Encoding::Json, &body[..]), (Encoding::Protobuf, protobuf)] {
            for size in [1, 2, 7, body.len()] {
                let mut scan = RequestScan::new(encoding);
                for chunk in body.chunks(size) {
                    scan.feed(chunk);
                }
                assert_eq!((scan.baton.as_deref(), scan.requests), (Some("yes"), 3));
            }
        }
    }
}
