//! From a server's messages to the JSON that Neon's driver reads.

use std::borrow::Cow;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use bytes::Buf;
use dormouse_core::Error;
use dormouse_core::postgres::{field, refusal};
use serde::Serialize;

/// The fields of a server's error, by the names that the driver gives them.
const ERROR_FIELDS: [(u8, &str); 17] = [
    (b'M', "message"),
    (b'S', "severity"),
    (b'C', "code"),
    (b'D', "detail"),
    (b'H', "hint"),
    (b'P', "position"),
    (b'p', "internalPosition"),
    (b'q', "internalQuery"),
    (b'W', "where"),
    (b's', "schema"),
    (b't', "table"),
    (b'c', "column"),
    (b'd', "dataType"),
    (b'n', "constraint"),
    (b'F', "file"),
    (b'L', "line"),
    (b'R', "routine"),
];

/// The driver reads the fields only of a 400.
pub(super) fn server_error(body: &[u8]) -> Response {
    let fields = ERROR_FIELDS.iter().filter_map(|(code, name)| {
        Some((name.to_string(), String::from_utf8_lossy(field(body, *code)?).into()))
    });
    (StatusCode::BAD_REQUEST, Json(serde_json::Map::from_iter(fields))).into_response()
}

/// With the code that the PostgreSQL port would give it.
pub(super) fn own_error(error: &Error) -> Response {
    server_error(&refusal(error)[5..])
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Field<'a> {
    name: Cow<'a, str>,
    #[serde(rename = "tableID")]
    table_id: u32,
    #[serde(rename = "columnID")]
    column_id: i16,
    #[serde(rename = "dataTypeID")]
    data_type_id: u32,
    data_type_size: i16,
    data_type_modifier: i32,
    format: &'static str,
}

/// The results of some statements, with commas between them.
#[derive(Default)]
pub(super) struct Results {
    pub json: Vec<u8>,
    /// Those of the statement that is being read.
    rows: u64,
}

impl Results {
    /// Takes the server's next message. None if that is malformed.
    pub fn add(&mut self, tag: u8, body: &[u8]) -> Option<()> {
        match tag {
            b'T' => self.begin(&fields(body)?),
            b'n' => self.begin(&[]),
            b'D' => {
                let cells = cells(body)?;
                self.json.extend((self.rows > 0).then_some(b','));
                self.write(cells);
                self.rows += 1;
            }
            // The second is for an empty query.
            b'C' | b'I' => {
                let text = String::from_utf8_lossy(body.strip_suffix(&[0]).unwrap_or(body));
                self.json.extend(br#"],"rowAsArray":true,"command":"#);
                self.write(text.split(' ').next());
                self.json.extend(br#","rowCount":"#);
                self.write(text.rsplit(' ').next().and_then(|count| count.parse::<u64>().ok()));
                self.json.push(b'}');
            }
            _ => {}
        }
        Some(())
    }

    fn begin(&mut self, fields: &[Field<'_>]) {
        self.json.extend((!self.json.is_empty()).then_some(b','));
        self.json.extend(br#"{"fields":"#);
        self.write(fields);
        self.json.extend(br#","rows":["#);
        self.rows = 0;
    }

    fn write(&mut self, value: impl Serialize) {
        serde_json::to_writer(&mut self.json, &value).expect("these types always serialize");
    }
}

fn fields(mut body: &[u8]) -> Option<Vec<Field<'_>>> {
    let count = body.try_get_u16().ok()?;
    let field = |_| {
        let name = body.split_off(..body.iter().position(|byte| *byte == 0)?)?;
        let mut numbers = body.split_off(..19)?.get(1..)?;
        Some(Field {
            name: String::from_utf8_lossy(name),
            table_id: numbers.get_u32(),
            column_id: numbers.get_i16(),
            data_type_id: numbers.get_u32(),
            data_type_size: numbers.get_i16(),
            data_type_modifier: numbers.get_i32(),
            format: "text",
        })
    };
    (0..count).map(field).collect()
}

fn cells(mut body: &[u8]) -> Option<Vec<Option<Cow<'_, str>>>> {
    let count = body.try_get_u16().ok()?;
    let cell = |_| match usize::try_from(body.try_get_i32().ok()?) {
        Ok(length) => Some(Some(String::from_utf8_lossy(body.split_off(..length)?))),
        Err(_) => Some(None),
    };
    (0..count).map(cell).collect()
}
