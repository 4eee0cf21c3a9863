//! Checking WAL as it streams in. A server sends what its files hold, unchecked. If a segment is removed under it, one of
//! its processes writes a new file while another sends the zeros of the old one, and a commit would be confirmed and lost.

use super::wal::{PAGE_BYTES, SEGMENT_BYTES};

const PAGE_HEADER_BYTES: usize = 24;
/// The first page of a segment has a longer header.
const LONG_PAGE_HEADER_BYTES: usize = 40;
/// A page's flags: it goes on with a record, or it is where the rest of a torn record would have been.
const CONTINUES: u16 = 0x1;
const OVERWRITES_TORN: u16 = 0x8;
const RECORD_HEADER_BYTES: usize = 24;
/// Where a record's header has its kind, its resource manager and its checksum.
const KIND_AT: usize = 16;
const MANAGER_AT: usize = 17;
const CHECKSUM_AT: usize = 20;
/// The kind and the manager of the record that leaves the rest of its segment unused.
const SWITCH: (u8, u8) = (0x40, 0);
/// The same of the checkpoint that ends a recovery or a shutdown.
const SHUTDOWN_CHECKPOINT: (u8, u8) = (0, 0);
/// The manager of the records that commit or abort a transaction.
const TRANSACTIONS: u8 = 1;
const RECORD_ALIGNMENT: u64 = 8;

/// What the records that ended in some bytes of the stream were, of those that this server has written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Seen {
    /// A transaction has ended, so its client may be waiting for the store.
    pub transaction_end: bool,
    /// The server is shutting down, and writes no more.
    pub shutdown: bool,
}

/// Follows one stream. Its numbers are in this machine's byte order.
pub(crate) struct WalCheck {
    position: u64,
    /// Where the checkpoint is from which the server started.
    checkpoint: u64,
    seen: Seen,
    /// Up to here the stream has only padding.
    skip_until: u64,
    /// What has come of the present page's header.
    page_header: Vec<u8>,
    is_first_page: bool,
    /// What is left of a record that began before the stream did.
    unchecked: usize,
    /// What has come of the present record.
    record_start: u64,
    header: Vec<u8>,
    body_len: usize,
    body_checksum: u32,
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    bytes[at..at + N].try_into().expect("it has that length")
}

impl WalCheck {
    /// For a stream from `start`. It checks from the page of the record at `checkpoint` on, since the stream may start in
    /// the unused end of a segment.
    pub fn new(start: u64, checkpoint: u64) -> Self {
        Self {
            position: start,
            checkpoint,
            seen: Seen::default(),
            skip_until: checkpoint - checkpoint % PAGE_BYTES,
            page_header: Vec::new(),
            is_first_page: true,
            unchecked: 0,
            record_start: 0,
            header: Vec::new(),
            body_len: 0,
            body_checksum: 0,
        }
    }

    /// Takes the stream's next bytes. The error says what is wrong, and where.
    pub fn accept(&mut self, mut bytes: &[u8]) -> Result<Seen, String> {
        while !bytes.is_empty() {
            let position = self.position;
            let in_page = bytes.len().min((PAGE_BYTES - position % PAGE_BYTES) as usize);
            let taken = self.step(&bytes[..in_page]).map_err(|fault| {
                format!("its WAL has {fault} at {:X}/{:X}", position >> 32, position as u32)
            })?;
            self.position += taken as u64;
            bytes = &bytes[taken..];
        }
        Ok(std::mem::take(&mut self.seen))
    }

    /// Takes some of `bytes`, which lie in one page, and says how many.
    fn step(&mut self, bytes: &[u8]) -> Result<usize, &'static str> {
        let offset = self.position % PAGE_BYTES;
        let page = self.position - offset;
        let header_len =
            if page.is_multiple_of(SEGMENT_BYTES) { LONG_PAGE_HEADER_BYTES } else { PAGE_HEADER_BYTES };
        if self.position < self.skip_until {
            Ok(bytes.len().min((self.skip_until - self.position) as usize))
        } else if offset < header_len as u64 {
            let taken = bytes.len().min(header_len - offset as usize);
            self.page_header.extend_from_slice(&bytes[..taken]);
            if self.page_header.len() == header_len {
                self.begin_page(page)?;
            }
            Ok(taken)
        } else if self.unchecked > 0 {
            let taken = bytes.len().min(self.unchecked);
            self.unchecked -= taken;
            if self.unchecked == 0 {
                self.skip_until = (self.position + taken as u64).next_multiple_of(RECORD_ALIGNMENT);
            }
            Ok(taken)
        } else {
            self.continue_record(bytes)
        }
    }

    fn begin_page(&mut self, page: u64) -> Result<(), &'static str> {
        let header = std::mem::take(&mut self.page_header);
        let flags = u16::from_ne_bytes(field(&header, 2));
        if u64::from_ne_bytes(field(&header, 8)) != page {
            return Err("a page that was never written");
        }
        if std::mem::take(&mut self.is_first_page) && flags & CONTINUES != 0 {
            self.unchecked = u32::from_ne_bytes(field(&header, 16)) as usize;
        }
        if flags & OVERWRITES_TORN != 0 {
            self.forget_record();
        }
        Ok(())
    }

    fn continue_record(&mut self, bytes: &[u8]) -> Result<usize, &'static str> {
        if self.header.is_empty() {
            self.record_start = self.position;
        }
        let taken;
        if self.header.len() < RECORD_HEADER_BYTES {
            taken = bytes.len().min(RECORD_HEADER_BYTES - self.header.len());
            self.header.extend_from_slice(&bytes[..taken]);
        } else {
            taken = bytes.len().min(self.stated_body_len()? - self.body_len);
            self.body_checksum = crc32c::crc32c_append(self.body_checksum, &bytes[..taken]);
            self.body_len += taken;
        }
        if self.header.len() == RECORD_HEADER_BYTES && self.body_len == self.stated_body_len()? {
            self.end_record(self.position + taken as u64)?;
        }
        Ok(taken)
    }

    fn stated_body_len(&self) -> Result<usize, &'static str> {
        let len = u32::from_ne_bytes(field(&self.header, 0)) as usize;
        len.checked_sub(RECORD_HEADER_BYTES).ok_or("a hole")
    }

    fn end_record(&mut self, end: u64) -> Result<(), &'static str> {
        let checksum = crc32c::crc32c_append(self.body_checksum, &self.header[..CHECKSUM_AT]);
        if checksum != u32::from_ne_bytes(field(&self.header, CHECKSUM_AT)) {
            return Err("a damaged record");
        }
        let (kind, manager) = (self.header[KIND_AT] & 0xf0, self.header[MANAGER_AT]);
        if self.record_start > self.checkpoint {
            self.seen.transaction_end |= manager == TRANSACTIONS;
            self.seen.shutdown |= (kind, manager) == SHUTDOWN_CHECKPOINT;
        }
        let is_switch = (kind, manager) == SWITCH;
        self.skip_until = end.next_multiple_of(if is_switch { SEGMENT_BYTES } else { RECORD_ALIGNMENT });
        self.forget_record();
        Ok(())
    }

    fn forget_record(&mut self) {
        self.unchecked = 0;
        self.header.clear();
        self.body_len = 0;
        self.body_checksum = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = SEGMENT_BYTES - 2 * PAGE_BYTES;

    fn record(body_len: usize, kind: u8) -> Vec<u8> {
        record_of(body_len, (kind, 0))
    }

    fn record_of(body_len: usize, (kind, manager): (u8, u8)) -> Vec<u8> {
        let body = vec![7; body_len];
        let mut header = [0; CHECKSUM_AT];
        header[..4].copy_from_slice(&((RECORD_HEADER_BYTES + body_len) as u32).to_ne_bytes());
        header[KIND_AT] = kind;
        header[MANAGER_AT] = manager;
        let checksum = crc32c::crc32c_append(crc32c::crc32c(&body), &header);
        [&header[..], &checksum.to_ne_bytes(), &body].concat()
    }

    /// Lays `record` out after `wal`. A page that it begins gets `flags`.
    fn append(wal: &mut Vec<u8>, record: &[u8], flags: u16) {
        for (done, byte) in record.iter().enumerate() {
            let position = START + wal.len() as u64;
            if position.is_multiple_of(PAGE_BYTES) {
                let is_long = position.is_multiple_of(SEGMENT_BYTES);
                let mut header = vec![0; if is_long { LONG_PAGE_HEADER_BYTES } else { PAGE_HEADER_BYTES }];
                header[2..4].copy_from_slice(&(if done > 0 { CONTINUES } else { flags }).to_ne_bytes());
                header[8..16].copy_from_slice(&position.to_ne_bytes());
                header[16..20].copy_from_slice(&((record.len() - done) as u32).to_ne_bytes());
                wal.extend(header);
            }
            wal.push(*byte);
        }
        wal.resize(wal.len().next_multiple_of(8), 0);
    }

    fn sample() -> Vec<u8> {
        let mut wal = Vec::new();
        for body_len in [0, 8110, 3, 20_001, 50] {
            append(&mut wal, &record(body_len, 0), 0);
        }
        wal
    }

    #[test]
    fn sound_wal_passes_from_any_page_and_in_pieces_of_any_size() {
        let wal = sample();
        for skipped in (0..wal.len()).step_by(PAGE_BYTES as usize) {
            for size in [1, 7, 8192, usize::MAX] {
                let mut check = WalCheck::new(START, START + skipped as u64 + 48);
                wal.chunks(size).try_for_each(|piece| check.accept(piece).map(drop)).unwrap();
            }
        }
    }

    #[test]
    fn a_commit_and_a_shutdown_are_seen_once_whole_and_the_checkpoint_of_the_start_is_no_shutdown() {
        const HEAP: (u8, u8) = (0, 10);
        let nothing = Seen::default();
        let mut check = WalCheck::new(START, START + PAGE_HEADER_BYTES as u64);
        let mut wal = Vec::new();
        for (kind, expected) in [
            (SHUTDOWN_CHECKPOINT, nothing),
            ((0, TRANSACTIONS), Seen { transaction_end: true, ..nothing }),
            (HEAP, nothing),
            (SHUTDOWN_CHECKPOINT, Seen { shutdown: true, ..nothing }),
        ] {
            let start = wal.len();
            append(&mut wal, &record_of(5000, kind), 0);
            let (most, end) = wal[start..].split_at(wal.len() - start - 8);
            assert_eq!((check.accept(most), check.accept(end)), (Ok(nothing), Ok(expected)), "{kind:?}");
        }
    }

    #[test]
    fn zeros_from_any_point_on_are_refused() {
        let wal = sample();
        for from in (0..wal.len() - 8).step_by(13) {
            let mut damaged = wal.clone();
            damaged[from..].fill(0);
            assert!(WalCheck::new(START, START).accept(&damaged).is_err(), "{from}");
        }
    }

    #[test]
    fn a_torn_record_that_is_written_over_and_a_switch_of_segments_pass() {
        let mut wal = Vec::new();
        append(&mut wal, &record(20_000, 0), 0);
        wal.truncate(PAGE_BYTES as usize);
        append(&mut wal, &record(0, SWITCH.0), OVERWRITES_TORN);
        wal.resize(2 * PAGE_BYTES as usize, 0);
        append(&mut wal, &record(10, 0), 0);
        let mut check = WalCheck::new(START, START);
        check.accept(&wal).unwrap();
        assert_eq!(check.accept(&[0; 24]).unwrap_err(), "its WAL has a hole at 0/100050");
    }
}
