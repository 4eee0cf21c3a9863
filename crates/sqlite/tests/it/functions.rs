//! The functions that stock SQLite lacks.

use std::time::Duration;

use crate::fixture::{Db, SessionExt, show};

async fn answer(db: &std::sync::Arc<Db>, sql: &str) -> String {
    db.session().sql(sql).await.map_or_else(|error| error.to_string(), |rows| show(&rows))
}

#[tokio::test]
async fn each_function_gives_the_right_value() {
    let db = Db::new().await;
    let of_series = |call: &str| format!("(SELECT {call} FROM generate_series(1, 4))");
    let series = |arguments: &str| format!("(SELECT group_concat(value) FROM generate_series({arguments}))");
    for (call, expected) in [
        ("hex(vector('[1, -2.5]'))", "'0000803F000020C0'"),
        ("vector_extract(vector32(' [1,0.1, 1e-9] '))", "'[1,0.1,1e-9]'"),
        ("vector_extract('[]')", "'[]'"),
        ("vector_distance_l2('[0,0]', vector('[3,4]'))", "5.0"),
        ("vector_distance_cos('[1,0]', '[0,2]')", "1.0"),
        ("vector_distance_cos('[0.1,0.7]', '[0.1,0.7]') < 1e-9", "1"),
        ("vec_distance_l2(vector('[0,0]'), '[3,4]')", "5.0"),
        ("'Ünï 42' REGEXP '^\\w+ \\d{2}$'", "1"),
        ("42 REGEXP '^4$'", "0"),
        ("NULL REGEXP 'a'", "NULL"),
        ("substr(hex(sha256('abc')), 1, 16)", "'BA7816BF8F01CFEA'"),
        ("sha256(NULL)", "NULL"),
        ("substr(uuid4(), 15, 1) || substr(uuid7(), 15, 1) || length(uuid4())", "'4736'"),
        (&of_series("count(DISTINCT uuid4())"), "4"),
        (&series("5, 1, -2"), "'5,3,1'"),
        (&series("1, 5, -1"), "NULL"),
        (&series("1.0, '3', 0"), "'1,2,3'"),
        (&series("1, NULL"), "NULL"),
        (&series("9223372036854775806, 9223372036854775807, 5"), "'9223372036854775806'"),
        ("(SELECT count(*) FROM generate_series(1, a.value), generate_series(1, 4) a)", "10"),
        (&of_series("median(value)"), "2.5"),
        (&of_series("median(NULL)"), "NULL"),
        (&of_series("percentile(value, 25)"), "1.75"),
        (&of_series("percentile_cont(value, 1)"), "4.0"),
        (&of_series("percentile_disc(value, 0.5)"), "2.0"),
        (
            "(SELECT group_concat(m) FROM (SELECT median(value) OVER (ROWS 1 PRECEDING) m FROM json_each('[5,1,9]')))",
            "'5.0,3.0,5.0'",
        ),
    ] {
        assert_eq!(answer(&db, &format!("SELECT quote({call})")).await, expected, "{call}");
    }
}

#[tokio::test]
async fn bad_arguments_are_refused_with_the_cause() {
    let db = Db::new().await;
    for (call, words) in [
        ("vector('1,2')", "between [ and ]"),
        ("vector('[1,nan]')", "element 1 is not a number"),
        ("vector(NULL)", "must be text"),
        ("vector(x'0000')", "2 bytes is no vector"),
        ("vector(zeroblob(4 * 65537))", "65536 dimensions at most"),
        ("vector_distance_l2('[1]', '[1,2]')", "1 dimensions, and the other 2"),
        ("* FROM vector_top_k('i', '[1]', 3)", "order by vector_distance_cos"),
        ("'a' REGEXP '(a'", "unclosed group"),
        ("'a' REGEXP '(\\w{99}){99}'", "too large"),
        ("hex(zeroblob(8e6)) REGEXP '\\w{9}x'", "too long for this pattern"),
        ("* FROM generate_series(1)", "a start and a stop"),
        ("median('7')", "finite number"),
        ("percentile(1, 101)", "from 0 to 100"),
        ("percentile(value, value) FROM generate_series(1, 2)", "the same for all rows"),
    ] {
        let refusal = answer(&db, &format!("SELECT {call}")).await;
        assert!(refusal.contains(words), "{call}: {refusal}");
    }
}

#[tokio::test]
async fn an_endless_series_ends_at_the_statement_timeout() {
    let db = Db::limited(|limits| limits.statement_timeout = Duration::from_millis(100)).await;
    let refusal = answer(&db, "SELECT median(value) FROM generate_series(1, 9000000000000000000)").await;
    assert!(refusal.contains("100ms"), "{refusal}");
}

#[tokio::test]
async fn a_vec0_table_outlives_a_crash() {
    let db = Db::with(
        "CREATE VIRTUAL TABLE v USING vec0(e float[2]);
         INSERT INTO v (rowid, e) SELECT value, json_array(value, 0) FROM generate_series(1, 2000);
         DELETE FROM v WHERE rowid = 1500",
    )
    .await;
    let nearest =
        "SELECT group_concat(id) FROM (SELECT rowid AS id FROM v WHERE e MATCH '[1500.2, 0]' AND k = 2)";
    for _ in 0..3 {
        assert_eq!(answer(&db, nearest).await, "1501,1499");
    }
    db.crash().await;
    assert_eq!(answer(&db, nearest).await, "1501,1499");
}

#[tokio::test]
async fn a_vec0_table_is_never_left_with_half_a_row_or_a_name_that_breaks_it() {
    let db = Db::with("CREATE VIRTUAL TABLE v USING vec0(e float[2], tag text)").await;
    let mut session = db.session();
    session.ok("BEGIN").await;
    session.fails("INSERT INTO v (rowid, e, tag) VALUES (3, '[1,0]', NULL)").await;
    session.fails("COMMIT").await;
    assert!(answer(&db, "ALTER TABLE main.\"V\" RENAME TO w").await.contains("cannot be renamed"));
    assert_eq!(answer(&db, "SELECT count(*) FROM v").await, "0");
}
