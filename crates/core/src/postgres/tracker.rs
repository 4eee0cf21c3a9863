//! Whether a connection is at work, from the types of its messages.

/// Counts the requests that end in ReadyForQuery, and those answers. It starts idle.
#[derive(Clone, Debug, Default)]
pub struct RequestTracker {
    requested: u64,
    answered: u64,
    /// An extended query has begun, and its Sync has not been sent.
    lacks_sync: bool,
    /// The server ignores these Syncs if the statement turns out to be a COPY from the client.
    syncs_since_execute: u64,
    in_transaction: bool,
}

impl RequestTracker {
    /// Notes a message from the client.
    pub fn client_sent(&mut self, tag: u8) {
        match tag {
            b'Q' | b'F' => {
                self.requested += 1;
                self.lacks_sync = false;
                self.syncs_since_execute = 0;
            }
            b'S' => {
                self.requested += 1;
                self.lacks_sync = false;
                self.syncs_since_execute += 1;
            }
            b'E' => {
                self.lacks_sync = true;
                self.syncs_since_execute = 0;
            }
            b'P' | b'B' | b'D' | b'C' => self.lacks_sync = true,
            b'c' | b'f' if self.syncs_since_execute > 0 => {
                let ignored = std::mem::take(&mut self.syncs_since_execute);
                self.requested = self.requested.saturating_sub(ignored).max(self.answered);
                self.lacks_sync = true;
            }
            _ => {}
        }
    }

    /// Notes a message from the server.
    pub fn server_sent(&mut self, tag: u8, body: &[u8]) {
        if tag == b'Z' {
            self.answered = self.requested.min(self.answered + 1);
            self.in_transaction = body != b"I";
        }
    }

    /// Whether the client has begun a request that the server has not answered.
    pub fn has_pending_request(&self) -> bool {
        self.answered < self.requested + u64::from(self.lacks_sync)
    }

    /// Whether it has no request under way and no transaction open.
    pub fn is_idle(&self) -> bool {
        !self.in_transaction && !self.has_pending_request()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_is_idle_only_once_all_is_answered_outside_a_transaction() {
        // Letters are the client's messages. `.` is ReadyForQuery when idle, and `:` in a transaction.
        for (transcript, is_idle) in [
            ("", true),
            ("Q", false),
            ("Q.", true),
            ("Q:", false),
            ("Q:Q.", true),
            ("QQ.", false),
            ("PBE", false),
            ("PBESPBES.", false),
            ("PBESPBES..", true),
            ("Qddc.", true),
            ("PBESddc", false),
            ("PBESddcS.", true),
            ("PBES.fS.", true),
        ] {
            let mut tracker = RequestTracker::default();
            for step in transcript.bytes() {
                match step {
                    b'.' => tracker.server_sent(b'Z', b"I"),
                    b':' => tracker.server_sent(b'Z', b"T"),
                    tag => tracker.client_sent(tag),
                }
            }
            assert_eq!(tracker.is_idle(), is_idle, "{transcript}");
        }
    }
}
