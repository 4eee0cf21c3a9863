//! The little that is needed to answer a body which cannot be kept or decoded: its baton, and how many requests it has.

use crate::baton;

/// Reads a body as it passes, in bounded memory. It takes any bytes, and checks nothing.
#[derive(Default)]
pub(crate) struct Outline {
    pub baton: Option<String>,
    pub requests: usize,
    depth: usize,
    place: Place,
    /// The last string of the outermost object.
    text: Vec<u8>,
    /// The key of that object whose value is being read.
    key: Vec<u8>,
}

#[derive(Clone, Copy, Default)]
enum Place {
    #[default]
    Outside,
    InString,
    AfterBackslash,
}

impl Outline {
    pub fn feed(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            let is_outermost = self.depth == 1;
            match (self.place, byte) {
                (Place::AfterBackslash, _) => self.place = Place::InString,
                (Place::InString, b'\\') => self.place = Place::AfterBackslash,
                (Place::InString, b'"') => {
                    self.place = Place::Outside;
                    if is_outermost && self.key == b"baton" {
                        self.baton = String::from_utf8(self.text.clone()).ok();
                    }
                }
                (Place::InString, _) if is_outermost && self.text.len() <= baton::MAX_BYTES => {
                    self.text.push(byte)
                }
                (Place::InString, _) => {}
                (Place::Outside, b'"') => {
                    self.place = Place::InString;
                    self.text.clear();
                }
                (Place::Outside, b':') if is_outermost => self.key = std::mem::take(&mut self.text),
                (Place::Outside, b',') if is_outermost => self.key.clear(),
                (Place::Outside, b'{' | b'[') => {
                    self.requests += usize::from(self.depth == 2 && self.key == b"requests");
                    self.depth += 1;
                }
                (Place::Outside, b'}' | b']') => self.depth = self.depth.saturating_sub(1),
                (Place::Outside, _) => {}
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
        for size in [1, 2, 7, body.len()] {
            let mut outline = Outline::default();
            body.chunks(size).for_each(|chunk| outline.feed(chunk));
            assert_eq!((outline.baton.as_deref(), outline.requests), (Some("yes"), 3));
        }
    }
}
