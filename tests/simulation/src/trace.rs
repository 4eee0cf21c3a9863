//! The record of a run: always a digest, and its text on request.

use std::fmt::{self, Write};

pub(crate) struct Trace {
    digest: Digest,
    text: Option<String>,
    is_closed: bool,
}

/// FNV-1a.
struct Digest(u64);

impl Write for Digest {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.0 = text.bytes().fold(self.0, |sum, byte| (sum ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
        Ok(())
    }
}

impl Trace {
    pub fn new(keep_text: bool) -> Self {
        Self { digest: Digest(0xcbf2_9ce4_8422_2325), text: keep_text.then(String::new), is_closed: false }
    }

    pub fn line(&mut self, now: u64, host: usize, line: fmt::Arguments<'_>) {
        if self.is_closed {
            return;
        }
        self.digest.0 ^= now << 8 | host as u64;
        let _ = self.digest.write_fmt(line);
        if let Some(text) = &mut self.text {
            let _ = write!(text, "\n{:>4}.{:03} h{host} {line}", now / 1000, now % 1000);
        }
    }

    /// A line of which the digest has only the time and the host, since its text may differ between processes.
    pub fn undigested_line(&mut self, now: u64, host: usize, line: fmt::Arguments<'_>) {
        self.line(now, host, format_args!(" "));
        self.detail(line);
    }

    /// Adds to the last line. It is left out of the digest, since it costs time and may hold a task's id.
    pub fn detail(&mut self, detail: fmt::Arguments<'_>) {
        if let Some(text) = &mut self.text {
            let _ = write!(text, "  {detail}");
        }
    }

    /// Leaves out the lines of hosts that are dropped once the run is over.
    pub fn close(&mut self) {
        self.is_closed = true;
    }

    pub fn digest(&self) -> u64 {
        self.digest.0
    }

    pub fn take_text(&mut self) -> String {
        self.text.take().unwrap_or_default()
    }
}
