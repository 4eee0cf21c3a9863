//! Says the library's cures in the command line's terms.
//!
//! The library's messages also reach programs and HTTP clients, so they name no command and no flag.

use dormouse::BranchRef;

/// The fields of requests, as messages put them, and their flags.
const FLAGS: [(&str, &str); 18] = [
    ("send it as \"Authorization: Bearer TOKEN\"", "give it in DORMOUSE_TOKEN, or with --token"),
    ("choose the engine postgres", "choose the engine postgres, with --engine postgres"),
    ("`at`", "--at"),
    ("`as`", "--as"),
    ("`baseline`", "--baseline"),
    ("`cascade`", "--cascade"),
    ("`id`", "--id"),
    ("`manage_prefix`", "--manage-prefix"),
    ("`max_ttl`", "--max-ttl"),
    ("`overwrite`", "--overwrite"),
    ("`schema_only`", "--schema-only"),
    ("`sql_all` and `write`", "`dormouse sql --all --write`"),
    ("`template`", "--template"),
    ("`write`", "--write"),
    ("`engine_version`", "--pg-version"),
    ("`if_not_exists`", "--if-not-exists"),
    ("`locale`", "--locale"),
    ("`role`", "--role"),
];

/// Cures that messages give, and the commands that carry them out.
const COMMANDS: [(&str, &str); 17] = [
    ("; create it first", "create DB"),
    ("; list the branches of ", "branch list DB"),
    ("; list the tokens of ", "token list DB"),
    ("; delete its database", "delete DB"),
    ("; list what is deleted", "list --deleted"),
    ("so restore its database from a backup", "restore DB --from URL"),
    ("or rotate the password", "rotate-password TARGET"),
    ("back the original up into", "backup --store URL --to URL"),
    ("; check the database", "check DB"),
    ("; set protected to false", "set TARGET protected=false"),
    ("can set its access to read-write", "set TARGET access=read-write"),
    ("; create another token", "token create TARGET"),
    ("or a scoped token", "token create TARGET"),
    ("; connect to the branch's URL", "url TARGET"),
    ("; start a server", "serve"),
    ("; give the URL of the server's control API", "serve"),
    ("run its writers in processes", "serve --launcher process"),
];

/// `message` with each field of a request named by its flag.
pub fn with_flags(message: &str) -> String {
    let mut message = message.to_owned();
    for (field, flag) in FLAGS {
        message = message.replace(field, flag);
    }
    message
}

/// `message` with flags, and with the command that carries out its cure. `target` is what the failed command was about.
pub fn explain(message: &str, target: Option<&BranchRef>) -> String {
    let message = with_flags(message);
    let Some((_, command)) = COMMANDS.iter().find(|(cure, _)| message.contains(cure)) else {
        return message;
    };
    // The message may be about another database or branch, such as a template or a parent.
    let names = |name: &str| message.split([' ', '"', ';']).any(|word| word == name);
    let mut command = (*command).to_owned();
    if let Some(target) = target {
        let is_about_branch = names(&target.to_string());
        if is_about_branch || names(target.db.as_str()) {
            command = command.replace("DB", target.db.as_str());
        }
        if is_about_branch {
            command = command.replace("TARGET", &target.to_string());
        }
    }
    format!("{message} (see `dormouse {command}`)")
}
