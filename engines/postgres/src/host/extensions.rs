//! Letting an owner create the extensions that the operator lists.
//!
//! PostgreSQL allows that for one whose control file says `trusted`. So a server is shown a tree of links to
//! the real installation, where only those files differ. From 18 on a setting points there. An older one finds
//! the tree because it runs from a copy of its program that lies in it.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use dormouse_wire::{Error, ErrorCode, Result};
use xxhash_rust::xxh3::xxh3_64;

/// The program to run as the server of the installation in `bin`, and the settings that it needs.
pub(super) fn server(bin: &Path, major: u32, extensions: &[String]) -> Result<(PathBuf, String)> {
    if extensions.is_empty() {
        return Ok((bin.join("postgres"), String::new()));
    }
    let choose = |(program, share): (PathBuf, PathBuf)| match major {
        18.. => (bin.join("postgres"), format!("extension_control_path = '{}'\n", share.display())),
        _ => (program, String::new()),
    };
    mirror(bin, extensions).map(choose).map_err(|cause| {
        let message = format!(
            "cannot allow postgres_extensions for {}: {cause}; it needs pg_config there",
            bin.display()
        );
        Error::new(ErrorCode::Unavailable, message)
    })
}

/// The program and the share folder in that tree.
fn mirror(bin: &Path, extensions: &[String]) -> io::Result<(PathBuf, PathBuf)> {
    let output =
        Command::new(bin.join("pg_config")).args(["--bindir", "--sharedir", "--pkglibdir"]).output()?;
    let text = String::from_utf8_lossy(&output.stdout);
    let [bin, share, lib] = text.lines().map(Path::new).collect::<Vec<_>>()[..] else {
        return Err(io::Error::other("pg_config gave no folders"));
    };
    // An upgrade or a new extension changes one of these, and so gets a new tree.
    let (program, controls) = (bin.join("postgres"), share.join("extension"));
    let stamp = format!("{:?}", (bin, program.metadata()?.ctime(), controls.metadata()?.ctime(), extensions));
    let (place, us) = (public_place(), rustix::process::geteuid().as_raw());
    let root = place.join(format!("dormouse-postgres-{us}-{:016x}", xxh3_64(stamp.as_bytes())));
    let under = |root: &Path, path: &Path| root.join(path.strip_prefix("/").unwrap_or(path));
    if !root.exists() {
        let new = tempfile::tempdir_in(&place)?;
        let open_to_all = |path: &Path| fs::set_permissions(path, Permissions::from_mode(0o755));
        for folder in [bin, &controls, lib.parent().unwrap_or(lib)].map(|folder| under(new.path(), folder)) {
            fs::create_dir_all(&folder)?;
            folder.ancestors().take_while(|above| *above != place).try_for_each(open_to_all)?;
        }
        // Another process writes it: one of our forks could inherit an open file, and keep it from being run.
        if !Command::new("cp").arg(&program).arg(under(new.path(), &program)).status()?.success() {
            return Err(io::Error::other("its program could not be copied"));
        }
        open_to_all(&under(new.path(), &program))?;
        for name in extensions {
            let control = controls.join(format!("{name}.control"));
            match fs::read_to_string(&control) {
                Ok(text) if control.parent() == Some(&controls) => {
                    fs::write(under(new.path(), &control), text + "\ntrusted = true\n")?;
                    open_to_all(&under(new.path(), &control))?;
                }
                _ => tracing::warn!("postgres_extensions has {name:?}, which {} lacks", controls.display()),
            }
        }
        let entries =
            fs::read_dir(share)?.chain(fs::read_dir(&controls)?).map(|entry| entry.map(|it| it.path()));
        for real in entries.chain([Ok(lib.to_owned())]) {
            let real = real?;
            if under(new.path(), &real).symlink_metadata().is_err() {
                symlink(&real, under(new.path(), &real))?;
            }
        }
        // If this fails, another process has made the same.
        let _ = fs::rename(new.path(), &root);
    }
    let found = root.symlink_metadata()?;
    if !found.is_dir() || found.uid() != us {
        return Err(io::Error::other(format!("{} is another user's", root.display())));
    }
    Ok((under(&root, &program), under(&root, share)))
}

/// A temporary folder that the server's user can reach.
fn public_place() -> PathBuf {
    let own = std::env::temp_dir();
    let is_public = |folder: &Path| folder.metadata().is_ok_and(|folder| folder.mode() & 0o001 != 0);
    if !rustix::process::geteuid().is_root() || own.ancestors().all(is_public) { own } else { "/tmp".into() }
}
