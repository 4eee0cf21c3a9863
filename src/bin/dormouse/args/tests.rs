//! Holds the commands and flags to the listing in `tests/api/commands.txt`.

use clap::{Command, CommandFactory};

use super::Cli;

fn each(command: &Command, called: &str, visit: &mut impl FnMut(&Command, &str)) {
    visit(command, called);
    for inner in command.get_subcommands().filter(|inner| !inner.is_hide_set()) {
        each(inner, &format!("{called} {}", inner.get_name()), visit);
    }
}

#[test]
fn every_command_has_an_example_of_itself() {
    each(&Cli::command(), "dormouse", &mut |command, called| {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        assert!(help.split_once("Example").is_some_and(|(_, example)| example.contains(called)), "{called}");
    });
}

#[test]
#[cfg(all(feature = "bench", feature = "kubernetes"))]
fn the_commands_and_flags_are_those_that_are_listed() {
    let mut listing = String::new();
    each(&Cli::command(), "dormouse", &mut |command, called| {
        listing += &format!("{called}\n");
        for argument in command.get_arguments() {
            let name = argument
                .get_long()
                .map_or(argument.get_id().as_str().to_uppercase(), |flag| format!("--{flag}"));
            let short = argument.get_short().map(|flag| format!(" -{flag}")).unwrap_or_default();
            let takes_value = argument.get_long().is_some() && argument.get_action().takes_values();
            let need = if argument.is_required_set() { " (required)" } else { "" };
            listing += &format!("{called} {name}{short}{}{need}\n", if takes_value { " VALUE" } else { "" });
        }
    });
    dormouse_testkit::assert_listed(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/api/commands.txt"), &listing);
}
