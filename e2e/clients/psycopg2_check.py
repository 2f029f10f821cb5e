"""psycopg2, which writes its arguments into the statement, and its pool."""

import io
from concurrent.futures import ThreadPoolExecutor

from checks import COLUMNS, ROW, URI, move, raises, same
from psycopg2 import errors, extras
from psycopg2.pool import ThreadedConnectionPool

extras.register_uuid()
pool = ThreadedConnectionPool(1, 4, URI)
conn = pool.getconn()
cur = conn.cursor()

insert = f"INSERT INTO kinds ({COLUMNS}) VALUES %s RETURNING id, {COLUMNS}"
cur.execute(insert, [(*ROW, extras.Json({"a": "it's \\"}))])
row = tuple(bytes(v) if isinstance(v, memoryview) else v for v in cur.fetchone())
same(row, (1, *ROW, {"a": "it's \\"}))
move()
conn.commit()
cur.execute(
    "SELECT count(*), %s FROM kinds WHERE d = %s AND tz = %s", [1.5, *ROW[6:9:2]]
)
same(cur.fetchone(), (1, 1.5))
with raises(errors.UniqueViolation):
    cur.execute("INSERT INTO kinds (t) VALUES (%s)", [ROW[4]])
conn.rollback()

cur.copy_from(io.StringIO("7\t\\N\n"), "kinds", columns=["i", "t"])
out = io.StringIO()
cur.copy_expert("COPY (SELECT i, t FROM kinds WHERE id = 2) TO STDOUT CSV HEADER", out)
same(out.getvalue(), "i,t\n7,\n")
conn.commit()

conn.set_session(isolation_level="REPEATABLE READ", readonly=True)
with raises(errors.ReadOnlySqlTransaction):
    cur.execute("DELETE FROM kinds")
conn.reset()
pool.putconn(conn)


def add(_):
    conn = pool.getconn()
    with conn, conn.cursor() as cur:
        cur.execute("SELECT n FROM counter FOR UPDATE")
        cur.execute("UPDATE counter SET n = %s", [cur.fetchone()[0] + 1])
    pool.putconn(conn)


with ThreadPoolExecutor(4) as threads:
    list(threads.map(add, range(100)))
print("ok")
