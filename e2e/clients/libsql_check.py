"""The Python libsql client, over Hrana."""

import os

import libsql
from checks import move, raises, same

conn = libsql.connect(os.environ["LIBSQL_URL"], auth_token=os.environ["AUTH_TOKEN"])
row = (-(2**63), 0.1, "Kraków ✓", b"\x00\xff", None)
cur = conn.execute("INSERT INTO kinds (i, r, t, b, d) VALUES (?, ?, ?, ?, ?)", row)
same(cur.lastrowid, 1)
move()
conn.commit()
same(conn.execute("SELECT i, r, t, b, d FROM kinds").fetchall(), [row])

conn.executemany("INSERT INTO kinds (i) VALUES (?)", [(1,), (2,)])
move()
same(conn.execute("SELECT count(*) FROM kinds").fetchone(), (3,))
with raises(ValueError):
    conn.execute("INSERT INTO kinds (t) VALUES (?)", (row[2],))
conn.rollback()
same(conn.execute("SELECT count(*) FROM kinds").fetchone(), (1,))

conn.executescript("CREATE TABLE s (n); INSERT INTO s VALUES (';');")
same(conn.execute("SELECT n FROM s").fetchall(), [(";",)])
for _ in range(100):
    conn.execute("UPDATE counter SET n = n + 1")
    conn.commit()
print("ok")
