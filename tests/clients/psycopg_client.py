"""Uses the database at the URL it is given as a psycopg application would, with no retry."""

import sys
import threading

import psycopg

with psycopg.connect(sys.argv[1]) as db, psycopg.connect(sys.argv[1], autocommit=True) as listener:
    listener.execute("LISTEN news")
    db.execute("CREATE TABLE snakes (id int, name text)")
    with db.cursor().copy("COPY snakes FROM STDIN") as copy:
        for number in range(5000):
            copy.write_row((number, f"é {number}"))
    db.cursor().executemany("INSERT INTO snakes VALUES (%s, %s)", [(-1, "a"), (-2, "b")])
    db.execute("NOTIFY news, 'hatched'")
    db.commit()
    assert [note.payload for note in listener.notifies(timeout=30, stop_after=1)] == ["hatched"]
    for _ in range(3):
        assert db.execute("SELECT count(*) FROM snakes WHERE id < %s", [9], prepare=True).fetchone() == (11,)

    listener.add_notice_handler(lambda _: threading.Thread(target=listener.cancel).start())
    try:
        listener.execute("DO $$ BEGIN RAISE NOTICE 'asleep'; PERFORM pg_sleep(600); END $$")
    except psycopg.errors.QueryCanceled:
        print("ok")
