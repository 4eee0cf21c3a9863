//! Finding the installed PostgreSQL.

use std::cmp::Reverse;
use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use dormouse_core::{Error, ErrorCode, Result};

use crate::Options;

/// Older ones lack what recovery from WAL that ends in mid-record relies on, or settings that we give. The guard does
/// not know the insides of newer ones.
pub(super) const SUPPORTED: RangeInclusive<u32> = 15..=18;
/// Where packages put it: a folder, and how the names in that start.
const USUAL_LOCATIONS: [(&str, &str); 3] =
    [("/usr/lib/postgresql", ""), ("/usr", "pgsql-"), ("/usr/local", "pgsql")];

pub(crate) struct Installation {
    pub bin: PathBuf,
    pub major: u32,
    /// New databases get it.
    pub is_default: bool,
    /// Whether it has the library of `pg_stat_statements`, which works only if it is loaded at the start.
    pub has_statement_statistics: bool,
    /// Why its servers need all their pages before they start, if they do.
    pub reason_to_download: Option<String>,
}

/// The folders that have a server, in order of preference.
pub(crate) fn candidates(configured: &[PathBuf]) -> Vec<PathBuf> {
    let mut folders = configured.to_vec();
    if configured.is_empty() {
        folders.extend(std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()));
        for (location, prefix) in USUAL_LOCATIONS {
            let version = |entry: fs::DirEntry| {
                let number = entry.file_name().to_str()?.strip_prefix(prefix)?.parse::<u32>();
                Some((Reverse(number.unwrap_or_default()), entry.path().join("bin")))
            };
            let mut found: Vec<_> =
                fs::read_dir(location).into_iter().flatten().flatten().filter_map(version).collect();
            found.sort();
            folders.extend(found.into_iter().map(|(_, folder)| folder));
        }
    }
    let has_server = |folder: &Path| ["postgres", "initdb"].iter().all(|name| folder.join(name).is_file());
    // A folder of links may have only some of the programs, such as no `pg_dump`.
    let home = |folder: PathBuf| {
        let server = folder.join("postgres").canonicalize().ok()?;
        server.parent().filter(|home| has_server(home)).unwrap_or(&folder).canonicalize().ok()
    };
    folders.into_iter().filter(|folder| has_server(folder)).filter_map(home).collect()
}

impl Installation {
    pub fn find(options: &Options, wanted: Option<u32>) -> Result<Self> {
        if let Some(empty) = options.bin.iter().find(|bin| candidates(&[bin.to_path_buf()]).is_empty()) {
            let message = format!("{} has no postgres and initdb; correct postgres_bin", empty.display());
            return Err(Error::new(ErrorCode::Unsupported, message));
        }
        let (oldest, newest) = SUPPORTED.into_inner();
        if let Some(major) = wanted.filter(|major| !SUPPORTED.contains(major)) {
            let message = format!(
                "this needs PostgreSQL {major}, and this release of Dormouse runs {oldest} to {newest}"
            );
            return Err(Error::new(ErrorCode::Unsupported, message));
        }
        let mut seen = Vec::new();
        for bin in candidates(&options.bin) {
            let Some(major) = major_of(&bin) else { continue };
            if SUPPORTED.contains(&major) && wanted.is_none_or(|wanted| wanted == major) {
                let is_default = !seen.iter().any(|major| SUPPORTED.contains(major));
                let has_statement_statistics = libraries_of(&bin).join("pg_stat_statements.so").exists();
                let reason_to_download =
                    super::file_calls::reason_to_download(&bin.join("postgres"), options);
                return Ok(Self { bin, major, is_default, has_statement_statistics, reason_to_download });
            }
            if !seen.contains(&major) {
                seen.push(major);
            }
        }
        let has = if seen.is_empty() {
            "none".to_owned()
        } else {
            format!("only {seen:?}").replace(['[', ']'], "")
        };
        let (needs, package) = match wanted {
            Some(major) => (major.to_string(), format!("postgresql-{major}")),
            None => (format!("{oldest} to {newest}"), "postgresql".to_owned()),
        };
        let message = format!(
            "this needs PostgreSQL {needs}, and this host has {has}; install it, as with `apt install {package}`, \
             or add its bin folder to postgres_bin"
        );
        Err(Error::new(ErrorCode::Unsupported, message))
    }
}

fn libraries_of(bin: &Path) -> PathBuf {
    match Command::new(bin.join("pg_config")).arg("--pkglibdir").stdin(Stdio::null()).output() {
        Ok(output) => String::from_utf8_lossy(&output.stdout).trim().into(),
        // Some distributions keep that program for their developers' package.
        Err(_) => bin.with_file_name("lib"),
    }
}

fn major_of(bin: &Path) -> Option<u32> {
    let output = Command::new(bin.join("postgres")).arg("--version").stdin(Stdio::null()).output().ok()?;
    let version = str::from_utf8(&output.stdout).ok()?.split_whitespace().nth(2)?;
    version.split(|letter: char| !letter.is_ascii_digit()).next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_folder_of_links_leads_to_where_the_other_programs_are() {
        let [home, links] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        for program in ["postgres", "initdb"] {
            fs::write(home.path().join(program), "").unwrap();
            symlink(home.path().join(program), links.path().join(program)).unwrap();
        }
        assert_eq!(candidates(&[links.path().into()]), [home.path().canonicalize().unwrap()]);
    }

    #[test]
    fn what_is_missing_is_named_with_the_way_to_get_it() {
        let folder = tempfile::tempdir().unwrap();
        let options = Options { bin: vec![folder.path().into()], ..Options::default() };
        let refusal = |major| Installation::find(&options, major).err().unwrap().to_string();
        assert!(refusal(None).contains("has no postgres and initdb; correct postgres_bin"));
        for program in ["postgres", "initdb"] {
            symlink("/bin/false", folder.path().join(program)).unwrap();
        }
        assert!(refusal(None).contains("`apt install postgresql`"));
        assert!(refusal(Some(16)).contains("`apt install postgresql-16`"));
        assert!(
            refusal(Some(99)).contains("needs PostgreSQL 99, and this release of Dormouse runs 15 to 18")
        );
    }
}
