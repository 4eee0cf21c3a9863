//! Reading a request: the names in its path, and the fields in its query and its JSON body.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::header;
use axum::http::request::Parts;
use axum::http::uri::Authority;
use dormouse_core::{parse_duration, spelling};
use dormouse_gateway::Grant;
use futures::TryStreamExt;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::body::chunks;
use super::reply::{Refusal, excerpt};
use crate::update::LABEL;
use crate::{At, BranchRef, BranchUpdate, Error, ErrorCode, Page, Result, parse_at};

const MAX_BODY_BYTES: usize = 64 << 10;
const MAX_BODY_STALL: Duration = Duration::from_secs(30);

/// The branch in the path, or `main` where the route names only a database.
pub(super) struct Target(pub BranchRef);

impl Target {
    pub fn db(&self) -> &str {
        self.0.db.as_str()
    }

    pub fn branch(&self) -> &str {
        self.0.branch.as_str()
    }
}

impl<S: Send + Sync> FromRequestParts<S> for Target {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        let Names { db, branch } = Names::of(parts, state).await?;
        let fixed = parts.extensions.get().map(|FixedBranch(name)| *name);
        Ok(Self(BranchRef::new(&db, fixed.or(branch.as_deref()).unwrap_or("main"))?))
    }
}

/// The branch of a route that has its name in place of `{branch}`.
#[derive(Clone, Copy)]
pub(super) struct FixedBranch(pub &'static str);

/// The names in the path, as they are spelled. A host that nests the router may have parameters of its own.
#[derive(Deserialize)]
pub(super) struct Names {
    pub db: String,
    branch: Option<String>,
}

impl Names {
    pub async fn of<S: Send + Sync>(parts: &mut Parts, state: &S) -> Result<Self> {
        let names = Path::from_request_parts(parts, state).await.map(|Path(names)| names);
        names.map_err(|_| Error::invalid("a name in the path is not UTF-8; use a-z, 0-9, _ and -"))
    }
}

/// A field that a route takes.
#[derive(Clone, Copy)]
pub(super) struct Field {
    pub name: &'static str,
    pub kind: Kind,
    pub about: &'static str,
    pub is_required: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Text,
    Name,
    Target,
    Flag,
    Duration,
    Size,
    At,
    Count,
    Limit,
    /// An object of texts. Each may also be a field of its own, `label.NAME`.
    Labels,
    Choice(&'static [&'static str]),
}

impl Field {
    pub const fn new(name: &'static str, kind: Kind, about: &'static str) -> Self {
        Self { name, kind, about, is_required: false }
    }

    pub const fn required(name: &'static str, kind: Kind, about: &'static str) -> Self {
        Self { name, kind, about, is_required: true }
    }
}

/// The fields of a request's route. Any other is refused.
#[derive(Clone)]
pub(super) struct RouteFields(pub Arc<[Field]>);

/// What the caller said, whether in the query or in the body. A null is the same as nothing.
pub(super) struct Fields {
    values: Map<String, Value>,
    /// The name by which the caller reached us.
    pub host: Option<Authority>,
    pub grant: Grant,
}

impl<S: Send + Sync> FromRequest<S> for Fields {
    type Rejection = Refusal;

    async fn from_request(request: Request, _: &S) -> Result<Self, Refusal> {
        let (parts, body) = request.into_parts();
        let mut fields = Self::of_query(&parts);
        fields.values.extend(read_object(body).await?);
        let known = parts.extensions.get().map_or(&[][..], |RouteFields(known)| &known[..]);
        fields.allow(&Vec::from_iter(known.iter().map(|field| field.name)))?;
        for field in known {
            fields.check_type(field)?;
        }
        Ok(fields)
    }
}

impl Fields {
    pub fn of_query(parts: &Parts) -> Self {
        let pairs = url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes());
        let host = parts.headers.get(header::HOST).and_then(|host| host.as_bytes().try_into().ok());
        Self {
            values: pairs.map(|(key, value)| (key.into_owned(), value.into())).collect(),
            host: host.or_else(|| parts.uri.authority().cloned()),
            grant: Grant::of(&parts.extensions),
        }
    }

    /// Refuses every field but these.
    pub fn allow(&self, known: &[&str]) -> Result<()> {
        let is_known = |key: &str| known.contains(&if key.starts_with(LABEL) { "labels" } else { key });
        match self.values.keys().find(|key| !is_known(key)) {
            Some(key) => Err(Error::invalid(spelling::unknown("field", key, known.iter().copied()))),
            None => Ok(()),
        }
    }

    /// Refuses a value whose JSON type the field does not take.
    fn check_type(&self, field: &Field) -> Result<()> {
        let Some(value) = self.get(field.name) else { return Ok(()) };
        match field.kind {
            Kind::Labels if value.is_object() => Ok(()),
            Kind::Labels => Err(wrong_type(field.name, "an object", value)),
            Kind::Flag => self.boolean(field.name).map(drop),
            // A number is taken as its digits.
            Kind::Duration | Kind::Size | Kind::At | Kind::Count | Kind::Limit if value.is_number() => Ok(()),
            _ => self.text(field.name).map(drop),
        }
    }

    /// Whether the field is there, even as null.
    fn has(&self, key: &str) -> bool {
        self.values.contains_key(key)
    }

    pub fn get(&self, key: &str) -> Option<&Value> {
        self.values.get(key).filter(|value| !value.is_null())
    }

    pub fn text(&self, key: &str) -> Result<Option<String>> {
        let text = |value: &Value| {
            value.as_str().map(str::to_owned).ok_or_else(|| wrong_type(key, "a string", value))
        };
        self.get(key).map(text).transpose()
    }

    pub fn name(&self) -> Result<String> {
        self.text("name")?.ok_or_else(|| Error::invalid(r#""name" is missing; send {"name": "NAME"}"#))
    }

    pub fn boolean(&self, key: &str) -> Result<Option<bool>> {
        let boolean = |value: &Value| {
            let spelled = || value.as_str()?.to_ascii_lowercase().parse().ok();
            value.as_bool().or_else(spelled).ok_or_else(|| wrong_type(key, "true or false", value))
        };
        self.get(key).map(boolean).transpose()
    }

    pub fn flag(&self, key: &str) -> Result<bool> {
        Ok(self.boolean(key)?.unwrap_or(false))
    }

    /// A string, or the JSON of anything else.
    fn as_text(&self, key: &str) -> Option<String> {
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        self.get(key).map(|value| excerpt(&text(value)).to_owned())
    }

    /// A string or a number, through a parser whose errors give the spelling to use.
    fn parsed<T>(&self, key: &str, parse: impl Fn(&str) -> Result<T>) -> Result<Option<T>> {
        self.as_text(key).map(|text| parse(&text).map_err(|error| error.context(key))).transpose()
    }

    pub fn duration(&self, key: &str) -> Result<Option<Duration>> {
        self.parsed(key, parse_duration)
    }

    pub fn count(&self, key: &str) -> Result<Option<u32>> {
        self.parsed(key, |text| {
            text.parse().map_err(|_| Error::invalid(format!("{text:?} is not a whole number")))
        })
    }

    pub fn at(&self) -> Result<Option<At>> {
        self.parsed("at", parse_at)
    }

    /// The settings of a branch that are among them. A null goes back to the default.
    pub fn settings(&self) -> Result<BranchUpdate> {
        let mut update = BranchUpdate { protected: self.boolean("protected")?, ..BranchUpdate::default() };
        for key in BranchUpdate::KEYS.iter().filter(|key| **key != "protected" && self.has(key)) {
            let is_bytes = *key == "max_size" && self.get(key).is_some_and(Value::is_number);
            let unit = if is_bytes { "B" } else { "" };
            let default = if *key == "access" { "read-write" } else { "none" };
            update.set(key, &(self.as_text(key).unwrap_or(default.into()) + unit))?;
        }
        let in_object = self.get("labels").and_then(Value::as_object).into_iter().flatten();
        let by_themselves =
            self.values.iter().filter_map(|(key, value)| Some((key.strip_prefix(LABEL)?, value)));
        for (name, value) in in_object.map(|(name, value)| (name.as_str(), value)).chain(by_themselves) {
            let key = format!("{LABEL}{}", excerpt(name));
            match value {
                Value::Null => update.set(&key, "")?,
                Value::String(text) => update.set(&key, text)?,
                other => return Err(wrong_type(&key, "a string", other)),
            }
        }
        Ok(update)
    }

    /// The same for a create, where a null is as if it were left out, and so lifts no limit that is inherited.
    pub fn initial_settings(&mut self) -> Result<BranchUpdate> {
        self.values.retain(|_, value| !value.is_null());
        self.settings()
    }

    /// The fields of a list.
    pub fn page(&self) -> Result<Page> {
        let limit = |text: &str| {
            let limit = text.parse().ok().filter(|limit| (1..=Page::MAX_LIMIT).contains(limit));
            limit.ok_or_else(|| {
                Error::invalid(format!("{text:?} is not a number from 1 to {}", Page::MAX_LIMIT))
            })
        };
        let mut page = Page::default();
        page.prefix = self.text("prefix")?.filter(|prefix| !prefix.is_empty());
        page.after = self.text("after")?.filter(|after| !after.is_empty());
        page.limit = self.parsed("limit", limit)?;
        Ok(page)
    }

    /// The same, within the names that start with `own`. Otherwise `next` would give away one that does not.
    pub fn page_within(&self, own: &str) -> Result<Page> {
        let mut page = self.page()?;
        let asked = page.prefix.take().unwrap_or_default().to_ascii_lowercase();
        if !asked.starts_with(own) && !own.starts_with(&asked) {
            let message =
                format!("this token may only list names that start with {own:?}; use the admin token");
            return Err(Error::new(ErrorCode::Forbidden, message));
        }
        page.prefix = Some(asked.max(own.to_owned()));
        Ok(page)
    }
}

fn wrong_type(key: &str, expected: &str, value: &Value) -> Error {
    Error::invalid(format!("{key:?} must be {expected}, not {}", excerpt(&value.to_string())))
}

async fn read_object(body: Body) -> Result<Map<String, Value>> {
    let mut chunks = std::pin::pin!(chunks(body, MAX_BODY_STALL));
    let mut bytes = Vec::new();
    while let Some(chunk) = chunks.try_next().await? {
        if bytes.len() + chunk.len() > MAX_BODY_BYTES {
            let message =
                format!("the body is over {MAX_BODY_BYTES} bytes; SQL and files go to the data port");
            return Err(Error::new(ErrorCode::TooLarge, message));
        }
        bytes.extend_from_slice(&chunk);
    }
    let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    if json.trim_ascii().is_empty() {
        return Ok(Map::new());
    }
    match serde_json::from_slice(json) {
        Ok(Value::Object(object)) => Ok(object),
        Ok(other) => Err(wrong_type("the body", "a JSON object", &other)),
        Err(cause) => Err(Error::invalid(format!("the body is not JSON ({cause}); send an object in UTF-8"))),
    }
}
