//! The OpenAPI document, made from the table of routes and the types that they send.

use std::sync::LazyLock;

use axum::http::Method;
use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::fields::{Field, Kind};
use super::reply::{Reply, ok};
use super::routes::{self, Caller, Content, Route};
use crate::{Error, Page};

const NAME: &str = "^[A-Za-z0-9][A-Za-z0-9_-]{0,62}$";
const ABOUT: &str = "The control API carries no SQL. A field may be in the query or in the JSON body, and an unknown one is \
                     refused. A name has no `__`, and `branches` is not a branch name.";
const REFUSALS: [(&str, &str); 8] = [
    ("400", "A name or a field is malformed, or cannot be used here."),
    ("401", "The token is missing, wrong, expired or revoked."),
    ("403", "The token, the branch's `access` or `manual_control` does not allow it."),
    ("404", "There is no such database, branch or token."),
    ("409", "It conflicts with what is stored."),
    ("413", "It is over a limit."),
    ("429", "A queue is full. Try again."),
    ("503", "The store or a writer did not answer. Try again."),
];

pub(super) async fn openapi() -> Reply {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(document);
    ok(&*DOCUMENT)
}

fn document() -> Value {
    let set_path = |settings: &mut SchemaSettings| settings.definitions_path = "/components/schemas".into();
    let mut types = SchemaSettings::draft2020_12().for_serialize().with(set_path).into_generator();
    let mut paths = json!({});
    for route in routes::all() {
        paths[route.path][route.method.as_str().to_ascii_lowercase()] = operation(&route, &mut types);
    }
    let error = json!({"type": "object", "required": ["error"], "properties": {"error": types.subschema_for::<Error>()}});
    let mut responses = Map::new();
    for (status, meaning) in REFUSALS {
        let response = json!({"description": meaning, "content": {"application/json": {"schema": error}}});
        responses.insert(status.to_owned(), response);
    }
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Dormouse", "version": "1", "description": ABOUT},
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "responses": responses,
            "schemas": types.take_definitions(true),
        },
    })
}

fn operation(route: &Route, types: &mut SchemaGenerator) -> Value {
    let mut operation =
        json!({"operationId": route.name, "summary": route.summary, "description": route.caller.describe()});
    let in_path = route.path.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    let path_parameter = |name| {
        let pattern = if name == "id" { "^[0-9a-f]{16}$" } else { NAME };
        json!({"name": name, "in": "path", "required": true, "schema": {"type": "string", "pattern": pattern}})
    };
    let mut parameters: Vec<_> = in_path.map(path_parameter).collect();
    if matches!(route.method, Method::GET | Method::DELETE) {
        let in_query = |field: &Field| json!({"name": field.name, "in": "query", "description": field.about, "schema": schema(field.kind)});
        parameters.extend(route.fields.iter().map(in_query));
    } else if !route.fields.is_empty() {
        operation["requestBody"] = body(&route.fields);
    }
    if !parameters.is_empty() {
        operation["parameters"] = parameters.into();
    }
    let mut success = json!({"description": route.summary});
    match route.content {
        Content::Nothing => {}
        Content::Json(of) => success["content"]["application/json"]["schema"] = of(types).into(),
        Content::Events(of) => success["content"]["text/event-stream"]["x-event-data"] = of(types).into(),
        Content::Text(kind) => success["content"][kind]["schema"]["type"] = "string".into(),
    }
    operation["responses"][route.status.to_string()] = success;
    for (status, _) in REFUSALS {
        if route.caller != Caller::Anyone || status == "503" {
            operation["responses"][status]["$ref"] = format!("#/components/responses/{status}").into();
        }
    }
    if route.caller == Caller::Anyone {
        operation["security"] = json!([]);
    }
    operation
}

fn body(fields: &[Field]) -> Value {
    let property = |field: &Field| {
        let mut value = schema(field.kind);
        if !field.is_required {
            value = json!({"anyOf": [value, {"type": "null"}]});
        }
        value["description"] = field.about.into();
        (field.name.to_owned(), value)
    };
    let required: Vec<_> = fields.iter().filter(|field| field.is_required).map(|field| field.name).collect();
    let properties = Map::from_iter(fields.iter().map(property));
    let object = json!({"type": "object", "properties": properties, "required": required, "additionalProperties": false});
    json!({"required": !required.is_empty(), "content": {"application/json": {"schema": object}}})
}

fn schema(kind: Kind) -> Value {
    match kind {
        Kind::Text => json!({"type": "string"}),
        Kind::Name => json!({"type": "string", "pattern": NAME}),
        Kind::Target => json!({"type": "string", "examples": ["shop/main"]}),
        Kind::Flag => json!({"type": "boolean"}),
        Kind::Duration => json!({"type": "string", "examples": ["90m"]}),
        Kind::Size => json!({"type": ["string", "integer"], "minimum": 0, "examples": ["1GB"]}),
        Kind::At => json!({"type": ["string", "integer"], "minimum": 0, "examples": ["head"]}),
        Kind::Count => json!({"type": ["integer", "string"], "minimum": 0, "maximum": u32::MAX}),
        Kind::Limit => json!({"type": "integer", "minimum": 1, "maximum": Page::MAX_LIMIT}),
        Kind::Labels => json!({"type": "object", "additionalProperties": {"type": ["string", "null"]}}),
        Kind::Choice(choices) => json!({"type": "string", "enum": choices}),
    }
}
