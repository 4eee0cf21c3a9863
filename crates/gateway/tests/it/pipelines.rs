//! Each kind of request, and values.

use serde_json::Value::{self, Null};
use serde_json::json;

use crate::fixture::*;

#[tokio::test]
async fn a_whole_pipeline_is_one_request_to_the_writer() {
    let shop = Fixture::new().await;
    let wakes = shop.wakes();
    let requests = json!([
        {"type": "sequence", "sql": "INSERT INTO t VALUES (1); INSERT INTO t VALUES (2)"},
        store_sql(7, "INSERT INTO t VALUES (3)"),
        execute_stored(7),
        {"type": "close_sql", "sql_id": 7},
        execute_stored(7),
        execute("SELECT nothing FROM"),
        {"type": "describe", "sql": "SELECT x FROM t WHERE x IN (?, :b)"},
        get_autocommit(),
        execute("SELECT x FROM t"),
        close(),
        execute("DELETE FROM t"),
    ]);
    let answer = shop.pipeline(&Null, requests).await;
    assert_eq!(shop.wakes(), wakes + 1);
    assert_eq!(answer.response(0), json!({"type": "sequence"}));
    assert_eq!(answer.response(1), json!({"type": "store_sql"}));
    let inserted = json!({
        "cols": [], "rows": [], "affected_row_count": 1, "last_insert_rowid": "3", "replication_index": null,
        "rows_read": 0, "rows_written": 1, "query_duration_ms": answer.result(2)["query_duration_ms"].as_f64().unwrap(),
    });
    assert_eq!(answer.result(2), inserted);
    assert_eq!(answer.response(3), json!({"type": "close_sql"}));
    assert_eq!(
        [answer.code(4), answer.code(5), answer.code(10)],
        ["invalid_argument", "SQLITE_ERROR", "invalid_argument"]
    );
    let description = json!({
        "params": [{"name": null}, {"name": ":b"}],
        "cols": [{"name": "x", "decltype": null}],
        "is_explain": false,
        "is_readonly": true,
    });
    assert_eq!(answer.result(6), description);
    assert_eq!(answer.response(7), json!({"type": "get_autocommit", "is_autocommit": true}));
    assert_eq!(answer.column(8), ["1", "2", "3"]);
    assert_eq!((answer.response(9), &answer.json["baton"]), (close(), &Null));
    assert_eq!(shop.query("SELECT count(*) FROM t").await, ["3"]);
}

#[tokio::test]
async fn each_condition_decides_whether_its_step_runs() {
    let shop = Fixture::new().await;
    let ok = |step| json!({"type": "ok", "step": step});
    let error = |step| json!({"type": "error", "step": step});
    let cases = [
        (ok(0), true),
        (ok(1), false),
        (error(1), true),
        (error(3), false),
        (json!({"type": "not", "cond": ok(3)}), true),
        (json!({"type": "and", "conds": [ok(0), ok(1)]}), false),
        (json!({"type": "or", "conds": [ok(1), ok(0)]}), true),
        (json!({"type": "is_autocommit"}), true),
    ];
    let mut steps =
        vec![json!({"stmt": {"sql": "SELECT 1"}}), json!({"condition": null, "stmt": {"sql": "bad"}})];
    steps.extend(
        cases.iter().map(|(condition, _)| json!({"condition": condition, "stmt": {"sql": "SELECT 1"}})),
    );
    let result = shop.pipeline(&Null, json!([{"type": "batch", "batch": {"steps": steps}}])).await.result(0);
    assert_eq!(result["step_errors"][1]["code"], "SQLITE_ERROR");
    for (index, (condition, runs)) in cases.iter().enumerate() {
        assert_eq!(result["step_results"][index + 2].is_object(), *runs, "{condition}");
        assert_eq!(result["step_errors"][index + 2], Null);
    }
}

#[tokio::test]
async fn values_come_back_as_they_were_sent() {
    let shop = Fixture::new().await;
    let same = |value| (value, value);
    for (sent, expected) in [
        same(r#"{"type":"null"}"#),
        same(r#"{"type":"integer","value":"-9223372036854775808"}"#),
        (
            r#"{"type":"integer","value":9007199254740993}"#,
            r#"{"type":"integer","value":"9007199254740993"}"#,
        ),
        same(r#"{"type":"float","value":0.30000000000000004}"#),
        (r#"{"value": 3 ,"type":"float"}"#, r#"{"type":"float","value":3.0}"#),
        same(r#"{"type":"float","value":-1e999}"#),
        same(r#"{"type":"text","value":"a\u0000\"é🐭"}"#),
        same(r#"{"type":"blob","base64":"AP8"}"#),
        same(r#"{"type":"blob","base64":"/w"}"#),
        same(r#"{"type":"blob","base64":""}"#),
        (r#"{"type":"blob","base64":"AP8="}"#, r#"{"type":"blob","base64":"AP8"}"#),
    ] {
        let stmt = format!(
            r#"{{"sql":"SELECT ?, :b","args":[{sent}],"named_args":[{{"name":"b","value":{sent}}}]}}"#
        );
        let body = format!(r#"{{"extra":[1],"requests":[{{"type":"execute","stmt":{stmt},"extra":null}}]}}"#);
        let answer = shop.post("/db/Shop/main/v2/pipeline", body).await;
        assert!(answer.text.contains(&format!("[[{expected},{expected}]]")), "{sent}: {}", answer.text);
    }
}

#[tokio::test]
async fn an_error_has_the_primary_code_and_the_extended_one() {
    let shop = Fixture::new().await;
    let answer = shop.pipeline(&Null, json!([execute("INSERT INTO t (rowid) VALUES (1), (1)")])).await;
    assert_eq!(answer.code(0), "SQLITE_CONSTRAINT");
    assert_eq!(answer.json["results"][0]["error"]["extended_code"], "SQLITE_CONSTRAINT_ROWID");
}

#[tokio::test]
async fn a_cursor_gives_a_line_for_each_entry_and_keeps_the_stream() {
    let shop = Fixture::new().await;
    let steps = json!([
        {"stmt": {"sql": "INSERT INTO t VALUES ('a'), ('b') RETURNING x"}},
        {"stmt": {"sql": "SELECT 1"}, "condition": {"type": "error", "step": 0}},
        {"stmt": {"sql": "SELECT y FROM t"}},
    ]);
    let baton = shop.open(&["BEGIN"]).await;
    let answer =
        shop.post("/db/shop/main/v3/cursor", json!({"baton": baton, "batch": {"steps": steps}})).await;
    let lines: Vec<Value> = answer.text.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let entries = [
        json!({"type": "step_begin", "step": 0, "cols": [{"name": "x", "decltype": null}]}),
        json!({"type": "row", "row": [{"type": "text", "value": "a"}]}),
        json!({"type": "row", "row": [{"type": "text", "value": "b"}]}),
        json!({"type": "step_end", "affected_row_count": 2, "last_insert_rowid": "2"}),
    ];
    assert_eq!(lines[1..5], entries);
    assert_eq!((&lines[5]["type"], &lines[5]["step"], lines.len()), (&json!("step_error"), &json!(2), 6));
    shop.pipeline(&lines[0]["baton"], json!([execute("COMMIT")])).await.result(0);
    assert_eq!(shop.query("SELECT x FROM t").await, ["a", "b"]);

    let unknown = json!({"batch": {"steps": [{"stmt": {"sql_id": 1}}]}});
    let answer = shop.post("/db/shop/main/v3/cursor", unknown).await;
    assert!(answer.text.lines().nth(1).unwrap().starts_with(r#"{"type":"error""#), "{}", answer.text);
}

#[tokio::test]
async fn a_malformed_body_is_refused_whole_and_its_baton_stays_good() {
    let shop = Fixture::new().await;
    let baton = shop.open(&[]).await;
    let arg = |value| json!({"type": "execute", "stmt": {"sql": "SELECT ?", "args": [value]}});
    let own_step = json!({"steps": [{"stmt": {"sql": ""}, "condition": {"type": "ok", "step": 0}}]});
    for (request, words) in [
        (json!({"type": "explode"}), "unknown variant `explode`"),
        (json!({"type": "execute"}), "request 1: the field \"stmt\" is missing"),
        (json!({"type": "sequence", "sql": "", "sql_id": 1}), "exactly one of"),
        (json!({"type": "batch", "batch": own_step}), "step 0: its condition names step 0"),
        (arg(json!(1)), "expected a value such as"),
        (arg(json!({"type": "integer", "value": "9223372036854775808"})), "fits in 64 bits"),
        (arg(json!({"type": "float", "value": null})), "must be a number"),
        (arg(json!({"type": "text", "value": 1})), "must be a string"),
        (arg(json!({"type": "blob", "base64": "!"})), "base64"),
    ] {
        let answer = shop.pipeline(&baton, json!([execute("INSERT INTO t VALUES (1)"), request])).await;
        answer.assert_refused(400, "invalid_argument", words);
    }
    for body in ["", "SELECT 1", "{}", "{\"requests\":["] {
        shop.post(PIPELINE, body).await.assert_refused(400, "invalid_argument", "not a Hrana request");
    }
    assert_eq!(shop.pipeline(&baton, json!([execute("SELECT count(*) FROM t")])).await.column(0), ["0"]);
}

#[tokio::test]
async fn a_large_answer_leaves_in_chunks_and_a_small_one_whole() {
    use futures::TryStreamExt;
    use tower::ServiceExt;

    let fixture = Fixture::new().await;
    let many =
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 20000) SELECT i FROM n";
    let steps = ["SELECT 1 WHERE 0", many, "SELECT nothing", "SELECT char(0)"]
        .map(|sql| json!({"stmt": {"sql": sql}}));
    let chunks = async |path: &str, body: Value| {
        let request = axum::http::Request::post(path).body(axum::body::Body::from(body.to_string())).unwrap();
        let body = fixture.gateway.router().oneshot(request).await.unwrap().into_body();
        let is_whole = axum::body::HttpBody::size_hint(&body).exact().is_some();
        let chunks: Vec<_> = body.into_data_stream().try_collect().await.unwrap();
        assert!(is_whole == (chunks.len() == 1) && chunks.iter().all(|chunk| chunk.len() < 70_000));
        chunks
    };
    assert_eq!(chunks(PIPELINE, json!({"requests": [execute("SELECT 1")]})).await.len(), 1);

    let batch = json!({"type": "batch", "batch": {"steps": steps}});
    let body = chunks(PIPELINE, json!({"requests": [batch, execute("SELECT 7")]})).await.concat();
    let results = &serde_json::from_slice::<Value>(&body).unwrap()["results"];
    let rows =
        |step: usize| results[0]["response"]["result"]["step_results"][step]["rows"].as_array().cloned();
    assert_eq!(
        [0, 1, 2, 3].map(|step| rows(step).map(|rows| rows.len())),
        [Some(0), Some(20_000), None, Some(1)]
    );
    assert_eq!([&rows(1).unwrap()[19_999][0]["value"], &rows(3).unwrap()[0][0]["value"]], ["20000", "\0"]);
    assert_eq!(results[1]["response"]["result"]["rows"][0][0]["value"], "7");

    let body = chunks("/db/shop/main/v3/cursor", json!({"batch": {"steps": steps}})).await.concat();
    let lines = serde_json::Deserializer::from_slice(&body).into_iter::<Value>().map(Result::unwrap);
    assert_eq!(lines.filter(|line| line["type"] == "row").count(), 20_001);
}

#[tokio::test]
async fn a_result_has_its_own_stats_and_a_rowid_only_for_an_insert() {
    let shop = Fixture::new().await;
    shop.query("CREATE TRIGGER again AFTER DELETE ON t BEGIN UPDATE t SET x = x WHERE rowid = 1; END").await;
    let fill = "WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 5000) INSERT INTO t SELECT zeroblob(200) FROM n";
    for (sql, read, written, rowid) in [
        (fill, None, 5000, json!("5000")),
        ("SELECT x FROM t WHERE rowid = 7", Some(1), 0, Null),
        ("SELECT x FROM t WHERE x = 'absent'", Some(5000), 0, Null),
        ("SELECT x FROM t WHERE x = 'absent'", Some(5000), 0, Null),
        // This one leaves in parts.
        ("SELECT x FROM t", Some(5000), 0, Null),
        ("UPDATE t SET x = 1 WHERE rowid < 4", Some(3), 3, Null),
        ("DELETE FROM t WHERE rowid = 9", Some(1), 2, Null),
        ("REPLACE INTO t (rowid, x) VALUES (9, 1)", Some(0), 1, json!("9")),
    ] {
        let result = shop.pipeline(&Null, json!([execute(sql), close()])).await.result(0);
        assert_eq!(
            (&result["rows_written"], &result["last_insert_rowid"]),
            (&json!(written), &rowid),
            "{sql}"
        );
        assert!(read.is_none_or(|read| result["rows_read"] == read), "{sql}: {}", result["rows_read"]);
        assert!(result["query_duration_ms"].as_f64().unwrap() > 0.0, "{sql}");
    }
}
