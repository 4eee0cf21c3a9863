//! Reading a folder of migrations: numbered files as people and sqlx write them, or the layouts of Drizzle and Prisma.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use chrono::NaiveDateTime;
use dormouse_sqlite::decode_script;
use serde::Deserialize;
use sha2::{Digest, Sha256, Sha384};

use crate::fleet::Tenant;
use crate::{Error, ErrorCode, MigrationMark, Result};

const MAX_FILE_BYTES: u64 = 64 << 20;
const JOURNAL: &str = "meta/_journal.json";
/// What Prisma and Drizzle call the file in a migration's own folder.
const IN_FOLDER: &str = "migration.sql";
const UNDO_WORDS: [&str; 4] = ["down", "revert", "rollback", "undo"];

/// A folder of migrations, in the order in which they are applied.
#[derive(Clone, Debug)]
pub struct Migrations {
    pub(super) files: Vec<Migration>,
    /// For each count of first files, from none to all.
    digests: Vec<String>,
}

#[derive(Clone, Debug)]
pub(super) struct Migration {
    /// Its file's name with no extension, or its folder's.
    pub name: String,
    /// Its file, within the folder of migrations.
    pub file: String,
    /// The digits that its name starts with.
    pub number: u128,
    pub text: String,
    /// Of its text, whatever its encoding and its line ends.
    pub checksum: String,
    /// What other tools may have recorded for it, by the system that they ran on.
    pub other_checksums: BTreeSet<String>,
    /// The times by which Drizzle may have recorded it, in milliseconds.
    pub written_at: Option<RangeInclusive<i64>>,
}

/// How far a database has got, as far as is known without waking it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Step {
    /// No migration has looked at it since it was made or reset.
    Unknown,
    /// It has had this many of the folder's first files.
    At(usize),
    /// It has had files that the folder lacks, or has in another form. This was the last.
    Differs(String),
}

impl Migrations {
    /// Reads a folder. It may have files such as `0001_users.sql` or `0001_users.up.sql`, or a folder with a `migration.sql`
    /// for each. They are applied in the order of their numbers, or of Drizzle's journal if there is one.
    pub fn read(folder: impl AsRef<Path>) -> Result<Self> {
        let folder = folder.as_ref();
        let mut files = Vec::new();
        for entry in fs::read_dir(folder).map_err(|cause| unreadable(folder, &cause))? {
            let path = entry.map_err(|cause| unreadable(folder, &cause))?.path();
            files.extend(Migration::read(&path).map_err(|error| error.context(path.display()))?);
        }
        if files.is_empty() {
            let inner =
                ["migrations", "drizzle"].map(|name| folder.join(name)).into_iter().find(|it| it.is_dir());
            let cure =
                inner.map_or("name them as in 0001_users.sql".into(), |it| format!("try {}", it.display()));
            return Err(Error::invalid(format!("{} has no migrations; {cure}", folder.display())));
        }
        files.sort_by(|a, b| (a.number, &a.name).cmp(&(b.number, &b.name)));
        match folder.join(JOURNAL) {
            journal if journal.is_file() => files = in_order_of(&journal, files)?,
            _ => refuse_ties(&files)?,
        }
        let mut hash = Sha256::new();
        let mut digests = vec![String::new()];
        for file in &files {
            hash.update(format!("{}\0{}\0", file.name, file.checksum));
            digests.push(hex(&hash.clone().finalize()[..16]));
        }
        Ok(Self { files, digests })
    }

    /// Their names, in order.
    pub fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.files.iter().map(|file| file.name.as_str())
    }

    /// How far `tenant` had got when it was listed.
    pub fn step_of(&self, tenant: &Tenant) -> Step {
        match &tenant.migrated {
            None => Step::Unknown,
            Some(mark) if self.digests.get(mark.count as usize) == Some(&mark.digest) => {
                Step::At(mark.count as usize)
            }
            Some(mark) => Step::Differs(mark.last.clone()),
        }
    }

    /// That of a database which has had this many of the first files.
    pub(super) fn mark(&self, count: usize) -> MigrationMark {
        let last = self.files[..count].last().map(|file| file.name.clone()).unwrap_or_default();
        MigrationMark::new(count as u32, last, self.digests[count].clone())
    }

    /// How many files there are up to the one that has this name, file or number.
    pub(super) fn count_through(&self, wanted: &str) -> Result<usize> {
        let wanted = wanted.trim().trim_end_matches('/');
        let is_it = |file: &Migration| {
            [file.name.as_str(), &file.file].contains(&wanted) || wanted.parse() == Ok(file.number)
        };
        let found = self.files.iter().rposition(is_it);
        found.map(|at| at + 1).ok_or_else(|| {
            Error::invalid(dormouse_core::spelling::unknown("migration", wanted, self.names()))
        })
    }
}

impl Migration {
    /// None for what is no migration, such as a README, or the file that undoes one.
    fn read(path: &Path) -> Result<Option<Self>> {
        let entry = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let lower = entry.to_ascii_lowercase();
        let digits = &entry[..entry.bytes().take_while(u8::is_ascii_digit).count()];
        let (name, file, path): (&str, String, PathBuf) = if path.is_dir() {
            if digits.is_empty() && !path.join(IN_FOLDER).exists() {
                return Ok(None);
            }
            (&entry, format!("{entry}/{IN_FOLDER}"), path.join(IN_FOLDER))
        } else {
            let stem =
                lower.strip_suffix(".sql").filter(|stem| !stem.starts_with('.') && !stem.ends_with(".down"));
            match stem {
                Some(stem)
                    if UNDO_WORDS.contains(&stem.rsplit(['_', '-', '.']).next().unwrap_or_default()) =>
                {
                    let message = "its name may mean that it undoes a migration; rename it to end in .down.sql if it does, \
                                   and in .up.sql if it is one";
                    return Err(Error::invalid(message));
                }
                Some(stem) => (&entry[..stem.trim_end_matches(".up").len()], entry.clone(), path.to_owned()),
                None if !digits.is_empty() && lower.ends_with(".sql.txt") => {
                    return Err(Error::invalid("its name ends in .txt; rename it to end in .sql"));
                }
                None => return Ok(None),
            }
        };
        let number = digits.parse().map_err(|_| {
            Error::invalid(
                "its name does not start with a number, so it has no place; rename it, or move it out",
            )
        })?;
        let bytes = read_file(&path)?;
        let text = decode_script(&bytes)?;
        let plain = text.replace("\r\n", "\n");
        let spellings = [bytes, plain.clone().into(), plain.replace('\n', "\r\n").into()];
        let hashes = |bytes: &Vec<u8>| [hex(&Sha256::digest(bytes)), hex(&Sha384::digest(bytes))];
        let second =
            NaiveDateTime::parse_from_str(digits, "%Y%m%d%H%M%S").ok().filter(|_| digits.len() == 14);
        let start = second.map(|time| time.and_utc().timestamp_millis());
        Ok(Some(Self {
            name: name.to_owned(),
            file,
            number,
            checksum: hex(&Sha256::digest(&plain)),
            other_checksums: spellings.iter().flat_map(hashes).collect(),
            written_at: start.map(|start| start..=start + 999),
            text,
        }))
    }
}

fn read_file(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = fs::File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    read.map_err(|cause| unreadable(path, &cause))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(Error::new(ErrorCode::TooLarge, "it is over 64 MiB; split it into several migrations"));
    }
    Ok(bytes)
}

/// Two branches of a repository may each have taken the next number. Folders have their own order, by name.
fn refuse_ties(files: &[Migration]) -> Result<()> {
    let is_tie = |pair: &&[Migration]| {
        pair[0].name == pair[1].name
            || (pair[0].number == pair[1].number && !pair[0].file.ends_with(IN_FOLDER))
    };
    match files.windows(2).find(is_tie) {
        Some([first, second]) => Err(Error::invalid(format!(
            "{} and {} have the same number; renumber the one that has not been applied",
            first.file, second.file
        ))),
        _ => Ok(()),
    }
}

/// The files as Drizzle's journal has them.
fn in_order_of(path: &Path, mut files: Vec<Migration>) -> Result<Vec<Migration>> {
    #[derive(Deserialize)]
    struct Journal {
        entries: Vec<Entry>,
    }
    #[derive(Deserialize)]
    struct Entry {
        tag: String,
        when: i64,
    }
    let in_journal = |error: Error| error.context(path.display());
    let text = read_file(path).and_then(|bytes| decode_script(&bytes)).map_err(in_journal)?;
    let journal: Journal = serde_json::from_str(&text).map_err(|cause| {
        in_journal(Error::invalid(format!("it is not Drizzle's journal ({cause}); mend it")))
    })?;
    let mut ordered = Vec::new();
    for Entry { tag, when } in journal.entries {
        let at = files.iter().position(|file| file.name == tag);
        let at = at.ok_or_else(|| {
            in_journal(Error::invalid(format!("it lists {tag}.sql, which is missing; restore that")))
        })?;
        ordered.push(Migration { written_at: Some(when..=when), ..files.remove(at) });
    }
    match files.first() {
        None => Ok(ordered),
        Some(extra) => Err(in_journal(Error::invalid(format!(
            "it does not list {}; make that with `drizzle-kit generate --custom`, or move it out",
            extra.file
        )))),
    }
}

fn unreadable(path: &Path, cause: &io::Error) -> Error {
    Error::invalid(format!("cannot read {}: {cause}; check its name and its permissions", path.display()))
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
