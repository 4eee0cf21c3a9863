//! Bounds the error messages of one request. SQLite's may quote a whole value, and a request may have very many.

use dormouse_core::Error;

const MAX_BYTES: usize = 4 << 10;
/// Once a request has had this much, its further messages are cut to the shorter length.
const MAX_BYTES_IN_ALL: usize = 1 << 20;
const SHORT_BYTES: usize = 200;

#[derive(Default)]
pub(super) struct Messages {
    bytes: usize,
}

impl Messages {
    pub fn shorten(&mut self, error: Error) -> Error {
        let message = error.message();
        let most = if self.bytes < MAX_BYTES_IN_ALL { MAX_BYTES } else { SHORT_BYTES };
        self.bytes += message.len().min(most);
        if message.len() <= most {
            return error;
        }
        let start = format!("{}…", &message[..message.floor_char_boundary(most)]);
        match error.sql_code() {
            Some(sql_code) => Error::sql(sql_code, start),
            None => Error::new(error.code(), start),
        }
    }
}
