//! What is said of a command line that is wrong.

use clap::CommandFactory;
use clap::error::{ContextKind, ErrorKind};
use dormouse_core::spelling;

use super::Cli;

/// One line, in place of clap's paragraphs.
pub fn explain(error: &clap::Error) -> String {
    let mut command = Cli::command();
    let mut called = "dormouse".to_owned();
    command.build();
    for word in std::env::args_os().skip(1) {
        if let Some(inner) = command.find_subcommand(word).cloned() {
            called = format!("{called} {}", inner.get_name());
            command = inner;
        }
    }
    let argument = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
    match (error.kind(), std::error::Error::source(error)) {
        (ErrorKind::ValueValidation, Some(cause)) if argument.starts_with("--") => {
            format!("{}: {cause}", argument.split(' ').next().unwrap_or_default())
        }
        (ErrorKind::ValueValidation, Some(cause)) => cause.to_string(),
        (ErrorKind::UnknownArgument, _) if argument.starts_with("--") => {
            let flags: Vec<_> =
                command.get_arguments().filter_map(|flag| Some(flag.get_long()?.replace('-', "_"))).collect();
            let nearest = spelling::nearest(&argument[2..], flags.iter().map(String::as_str));
            let nearest = nearest.map_or("help", |(flag, _)| flag).replace('_', "-");
            format!("{argument} is not a flag of `{called}`; the nearest is --{nearest}")
        }
        _ => {
            let text = error.render().to_string();
            let paragraphs = text.trim_start_matches("error: ").split("\n\n").map(str::trim);
            let said =
                paragraphs.take_while(|text| !text.starts_with("Usage:") && !text.starts_with("For more"));
            let said = said.map(|text| text.split_whitespace().collect::<Vec<_>>().join(" "));
            format!("{}; see `{called} --help`", said.collect::<Vec<_>>().join("; "))
        }
    }
}
