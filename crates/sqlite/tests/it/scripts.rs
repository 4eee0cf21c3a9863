//! Decoding scripts, and cutting them into statements.

use dormouse_sqlite::{decode_script, split_script};

/// `text` as editors and shells save it.
pub fn encodings(text: &str) -> Vec<Vec<u8>> {
    let crlf = text.replace('\n', "\r\n");
    let variants = [
        text.to_owned(),
        format!("\u{feff}{text}"),
        format!("\u{feff}{crlf}"),
        crlf,
        text.replace('\n', "\r"),
    ];
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = variants.iter().filter(|text| text.starts_with('\u{feff}'));
    let wide = marked.flat_map(|text| [utf16(text, u16::to_le_bytes), utf16(text, u16::to_be_bytes)]);
    wide.chain(variants.iter().map(|text| text.clone().into_bytes())).collect()
}

#[test]
fn only_a_semicolon_between_statements_ends_one() {
    let statements = [
        (2, "INSERT INTO \"a;\" ([b;], `c;`) VALUES ('it''s;\n', 1 /* ; */ - 2) -- ;\n;"),
        (
            5,
            "create temp trigger t after insert on a begin\n select case when 1 then 2 end; select 'end';\nend ;",
        ),
        (8, "SELECT 'é', trigger;"),
        (9, "SELECT 'unfinished;"),
    ];
    let script = format!("\u{feff}-- one; two\n{}\n", statements.map(|(_, sql)| sql).join(";\n"));
    let found = split_script(script.trim_end());
    assert_eq!(found.iter().map(|found| (found.line, found.sql)).collect::<Vec<_>>(), statements);
    assert_eq!(found.iter().map(|found| found.is_complete).collect::<Vec<_>>(), [true, true, true, false]);
    assert!(split_script(" ; /* unclosed ; ").is_empty());
}

#[test]
fn every_encoding_decodes_the_same_wherever_a_piece_ends() {
    for padding in 0..3 {
        let text =
            format!("-- 🐭{}\nINSERT INTO t VALUES ('é\n🐭');{}", " ".repeat(padding), "\n".repeat(140_000));
        for bytes in encodings(&text) {
            assert!(decode_script(&bytes).unwrap() == text);
        }
    }
}

#[test]
fn a_carriage_return_is_data_in_a_script_with_plain_line_ends() {
    for text in ["BEGIN;\nINSERT INTO t VALUES ('a\r\nb');\r", "SELECT 'a\r\nb';\n", "SELECT 'a\rb'"] {
        assert_eq!(decode_script(text.as_bytes()).unwrap(), text);
    }
}

#[test]
fn bytes_that_are_not_text_are_refused_with_their_line() {
    for (bytes, problem) in [
        (&b"--\n\xe9;\n\n"[..], "line 2 is not UTF-8"),
        (b"--\n\xc3", "line 2 is not UTF-8"),
        (b"--\n\0\n", "line 2 has a NUL"),
        (b"-\0-\0\n\0", "UTF-16 with no byte order mark"),
        (b"\0-\0-\0\n", "UTF-16 with no byte order mark"),
    ] {
        let error = decode_script(bytes).unwrap_err();
        assert!(error.message().contains(problem), "{error} is not {problem}");
    }
}
