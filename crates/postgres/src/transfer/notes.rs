//! What an import tells its user.

/// How many subjects one note names.
const MAX_SUBJECTS: usize = 20;

/// Each note is a sentence, followed by the things that it is about.
#[derive(Default)]
pub(super) struct Notes(Vec<Note>);

struct Note {
    text: String,
    subjects: Vec<String>,
}

impl Notes {
    pub fn add(&mut self, text: &str, subject: &str) {
        let Some(note) = self.0.iter_mut().find(|note| note.text == text) else {
            self.0.push(Note { text: text.to_owned(), subjects: vec![subject.to_owned()] });
            return;
        };
        if note.subjects.iter().all(|known| known != subject) {
            note.subjects.push(subject.to_owned());
        }
    }

    pub fn into_lines(self) -> impl Iterator<Item = String> {
        self.0.into_iter().map(|Note { text, subjects }| match subjects.split_at_checked(MAX_SUBJECTS) {
            Some((named, remaining @ [_, ..])) => {
                format!("{text}: {}, and {} more", named.join(", "), remaining.len())
            }
            _ => format!("{text}: {}", subjects.join(", ")),
        })
    }
}
