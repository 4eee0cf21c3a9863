//! Reading a fuzzer's bytes as edits to something sound.

use serde_json::Value;

use crate::io::codec::{self, MAX_COUNT};

const MAX_EDITS: usize = 8;
/// Numbers at which something could overflow.
pub(super) const EXTREMES: [u64; 9] =
    [0, 1, 1 << 21, u32::MAX as u64, 1 << 40, MAX_COUNT, 1 << 63, u64::MAX - 1, u64::MAX];

/// What is left of the input. Past its end it gives zeros, and makes no more edits.
pub(super) struct Edits<'a>(pub &'a [u8]);

impl Edits<'_> {
    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn below(&mut self, end: usize) -> usize {
        let high = if end > 256 { self.byte() } else { 0 };
        usize::from(u16::from_be_bytes([high, self.byte()])) % end
    }

    pub fn pick<T>(&mut self, choices: impl IntoIterator<Item = T>) -> T {
        let mut choices: Vec<T> = choices.into_iter().collect();
        choices.swap_remove(self.below(choices.len()))
    }

    fn number(&mut self) -> u64 {
        match self.byte() {
            small @ 0..128 => u64::from(small % 32),
            other => EXTREMES[usize::from(other) % EXTREMES.len()],
        }
    }

    fn each(&mut self, mut edit: impl FnMut(&mut Self)) {
        for _ in 0..MAX_EDITS {
            if !self.0.is_empty() {
                edit(self);
            }
        }
    }

    pub fn bytes(&mut self, mut bytes: Vec<u8>) -> Vec<u8> {
        self.each(|edits| {
            let kind = edits.byte() % 8;
            let at = edits.below(bytes.len() + 1);
            let mut new = Vec::new();
            let mut end = bytes.len().min(at + 1);
            match kind {
                0 | 1 => new.push(edits.byte()),
                2..=4 => codec::put_varint(&mut new, edits.number()),
                5 => (new, end) = (vec![edits.byte()], at),
                6 => {}
                // With this, any bytes at all can be reached.
                _ => (new, end) = (std::mem::take(&mut edits.0).to_vec(), bytes.len()),
            }
            bytes.splice(at..end, new);
        });
        bytes
    }

    pub fn json(&mut self, mut json: Value) -> Value {
        self.each(|edits| {
            let places = pointers(&json);
            let kind = edits.byte() % 8;
            let place = edits.pick(&places);
            // Another value under the same name has the right type, and so gets furthest.
            let namesakes =
                places.iter().filter(|other| other.rsplit('/').next() == place.rsplit('/').next());
            let namesake = json.pointer(edits.pick(namesakes)).cloned().unwrap_or_default();
            match (kind, json.pointer_mut(place).expect("it was just listed")) {
                (0, value) => *value = Value::Null,
                (1 | 2, value) => *value = namesake,
                (_, Value::Bool(flag)) => *flag = !*flag,
                (_, Value::String(text)) => *text = edits.name(text),
                (3, Value::Array(items)) => items.reverse(),
                (4, Value::Array(items)) => {
                    items.pop();
                }
                (_, Value::Array(items)) => items.extend(items.first().cloned()),
                (_, value) => *value = edits.number().into(),
            }
        });
        json
    }

    /// Makes one edit to a name: to its text, or to one of its words or numbers.
    pub fn name(&mut self, name: &str) -> String {
        const WORDS: [&str; 10] =
            ["main", "child", "leaf", "_reader", "link", "MAIN", "+1", "manage", "compact", "import"];
        let mut words: Vec<String> = name.split_inclusive(['/', '-', '.']).map(str::to_owned).collect();
        words.resize(words.len().max(1), String::new());
        let kind = self.byte() % 6;
        let at = self.below(words.len());
        let new = match kind {
            0 => return String::from_utf8_lossy(&self.bytes(name.into())).into_owned(),
            1 => self.pick(WORDS).to_owned(),
            2 | 3 => self.number().to_string(),
            _ => format!("{:0width$}", self.number(), width = words[at].len().min(20)),
        };
        let end = words[at].trim_end_matches(['/', '-', '.']).len();
        words[at].replace_range(..end, &new);
        words.concat()
    }
}

/// The JSON pointer of `json` and of each value in it.
pub(super) fn pointers(json: &Value) -> Vec<String> {
    let children: Vec<(String, &Value)> = match json {
        Value::Array(items) => items.iter().enumerate().map(|(at, item)| (at.to_string(), item)).collect(),
        Value::Object(fields) => fields.iter().map(|(name, field)| (name.clone(), field)).collect(),
        _ => Vec::new(),
    };
    let below = |(name, child): (String, &Value)| {
        pointers(child).into_iter().map(move |rest| format!("/{name}{rest}"))
    };
    std::iter::once(String::new()).chain(children.into_iter().flat_map(below)).collect()
}
