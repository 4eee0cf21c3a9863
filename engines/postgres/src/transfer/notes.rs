//! What an import tells its user.

/// How many subjects one note names.
const MAX_SUBJECTS: usize = 20;

/// Each note is a sentence, followed by the things that it is about.
#[derive(Default)]
pub(super) struct Notes(Vec<(String, Vec<String>)>);

impl Notes {
    pub fn add(&mut self, text: &str, subject: &str) {
        let at = self.0.iter().position(|(known, _)| known == text).unwrap_or_else(|| {
            self.0.push((text.to_owned(), Vec::new()));
            self.0.len() - 1
        });
        let subjects = &mut self.0[at].1;
        if subjects.iter().all(|known| known != subject) {
            subjects.push(subject.to_owned());
        }
    }

    pub fn into_lines(self) -> impl Iterator<Item = String> {
        self.0.into_iter().map(|(text, subjects)| match subjects.split_at_checked(MAX_SUBJECTS) {
            Some((named, rest @ [_, ..])) => format!("{text}: {}, and {} more", named.join(", "), rest.len()),
            _ => format!("{text}: {}", subjects.join(", ")),
        })
    }
}
