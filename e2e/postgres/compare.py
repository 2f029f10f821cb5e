"""Runs the corpus on PostgreSQL and on Dunlin, and prints each difference.

Usage: compare.py ORACLE_URI DUNLIN_URI [FILE...]

A statement ends with a semicolon at the end of a line, outside $$ quotes. After the line `-- refused` it must give
0A000, and is not sent to PostgreSQL. Rows are compared in order only if the outermost query has ORDER BY. Notices are
compared for DO and CALL, and notifications for every statement. This empties schema public.
"""

import re
import sys
from dataclasses import dataclass, field
from pathlib import Path

import psycopg
from psycopg import pq

FIRST_USER_OID = 10000
FIELDS = {
    "message": pq.DiagnosticField.MESSAGE_PRIMARY,
    "detail": pq.DiagnosticField.MESSAGE_DETAIL,
    "table": pq.DiagnosticField.TABLE_NAME,
    "column": pq.DiagnosticField.COLUMN_NAME,
    "constraint": pq.DiagnosticField.CONSTRAINT_NAME,
}
CHANGES = r"\b(INSERT|UPDATE|INTO|DELETE|nextval|setval|set_config|pg_notify|pg_\w*advisory\w*)\b"


@dataclass
class Outcome:
    state: str = "00000"
    fields: dict = field(default_factory=dict)
    tag: str = ""
    names: list = field(default_factory=list)
    types: list = field(default_factory=list)
    rows: list = field(default_factory=list)
    notices: list = field(default_factory=list)
    notifications: list = field(default_factory=list)

    @property
    def failed(self):
        return self.state != "00000"

    def __str__(self):
        if self.failed:
            return f"{self.state} {self.fields.get('message')}"
        return f"{self.tag} {self.rows[:3]}"


def text(raw):
    return None if raw is None else bytes(raw).decode(errors="backslashreplace")


class Server:
    """One connection, which is made again after it has dropped."""

    def __init__(self, uri):
        self.uri = uri
        self.connection = None
        self.notices = []

    def note(self, notice):
        self.notices.append((notice.severity, notice.sqlstate, notice.message_primary))

    def close(self):
        if self.connection:
            self.connection.close()
        self.connection = None

    def run(self, sql, binary=False):
        try:
            if not self.connection:
                self.connection = psycopg.connect(self.uri, autocommit=True)
                self.connection.pgconn.exec_(b"SET statement_timeout = '30s'")
                self.connection.add_notice_handler(self.note)
            raw, self.notices = self.connection.pgconn, []
            if binary:
                result = raw.exec_params(sql.encode(), [], result_format=1)
            else:
                result = raw.exec_(sql.encode())
            outcome = self.read(result, binary)
            outcome.notices = self.notices
            outcome.notifications = [
                (heard.relname, heard.extra, heard.be_pid == raw.backend_pid)
                for heard in iter(raw.notifies, None)
            ]
            if raw.status != pq.ConnStatus.OK:
                raise psycopg.OperationalError(text(raw.error_message))
            return outcome
        except psycopg.OperationalError as error:
            self.close()
            return Outcome("closed", {"message": str(error)})

    def read(self, result, binary):
        if result.status == pq.ExecStatus.COPY_OUT:
            raw = self.connection.pgconn
            lines = iter(lambda: text(raw.get_copy_data(0)[1]), "")
            rows = [(line,) for line in "".join(lines).splitlines()]
            outcome = self.read(raw.get_result(), binary)
            raw.get_result()
            outcome.rows = rows
            return outcome
        if result.status == pq.ExecStatus.FATAL_ERROR:
            state = text(result.error_field(pq.DiagnosticField.SQLSTATE))
            fields = {name: text(result.error_field(FIELDS[name])) for name in FIELDS}
            return Outcome(str(state), fields)
        columns = range(result.nfields)
        types = [result.ftype(column) for column in columns]

        def value(row, column):
            raw = result.get_value(row, column)
            if raw is None or not binary:
                return text(raw)
            # An array of a user's type holds that type's OID.
            is_own = types[column] >= FIRST_USER_OID and raw[:3] == bytes(3)
            return (raw[:8] + raw[12:] if is_own else raw).hex()

        return Outcome(
            tag=text(result.command_status),
            names=[text(result.fname(column)) for column in columns],
            types=[oid if oid < FIRST_USER_OID else "user" for oid in types],
            rows=[tuple(value(r, c) for c in columns) for r in range(result.ntuples)],
        )


def is_ordered(sql):
    outermost, count = re.sub(r"'[^']*'", "", sql), 1
    while count:
        outermost, count = re.subn(r"\([^()]*\)", "", outermost)
    return bool(re.search(r"ORDER BY|^FETCH", outermost))


def is_plain_select(sql):
    is_query = sql.lstrip("(").startswith(("SELECT", "WITH", "VALUES", "TABLE"))
    return is_query and not re.search(CHANGES, sql)


def difference(sql, expected, actual):
    """The first thing that differs, and its two values; or None."""
    if expected.state != actual.state or expected.state == "closed":
        return "outcome", expected, actual
    if sql.startswith(("DO", "CALL")) and expected.notices != actual.notices:
        return "notices", expected.notices, actual.notices
    if expected.state.startswith("23") or expected.state == "P0001":
        for name, value in expected.fields.items():
            if value != actual.fields[name]:
                return name, value, actual.fields[name]
    for name in ("notifications", "names", "types"):
        if getattr(expected, name) != getattr(actual, name):
            return name, getattr(expected, name), getattr(actual, name)
    left, right = expected.rows, actual.rows
    if not is_ordered(sql):
        left, right = sorted(left, key=repr), sorted(right, key=repr)
    if left != right:
        pairs = enumerate(zip([*left, "the end"], [*right, "the end"], strict=False))
        place, (one, other) = next(pair for pair in pairs if pair[1][0] != pair[1][1])
        return f"row {place + 1} of {len(left)} and {len(right)}", one, other
    if expected.tag != actual.tag:
        return "tag", expected.tag, actual.tag
    return None


def line(value, width):
    value = " ".join(str(value).split("\n"))
    return value if len(value) <= width else value[: width - 3] + "..."


def report(place, sql, found, width=160):
    what, expected, actual = found
    print(f"{place} [{what}] {line(sql, width)}")
    print(f"  postgres: {line(expected, 200)}")
    print(f"  dunlin:   {line(actual, 200)}", flush=True)


def start_afresh(*servers):
    for server in servers:
        server.close()
        for sql in ("DROP SCHEMA IF EXISTS public CASCADE", "CREATE SCHEMA public"):
            if (outcome := server.run(sql)).failed:
                sys.exit(f"{sql}: {outcome}")


def statements(path):
    """Yields each statement's line number and text, and whether it is refused."""
    lines, is_refused = [], False
    for number, content in enumerate(path.read_text().splitlines(), 1):
        if not lines and (not content or content.startswith("--")):
            is_refused = content == "-- refused"
            continue
        lines.append(content)
        if content.endswith(";") and "".join(lines).count("$$") % 2 == 0:
            yield number - len(lines) + 1, "\n".join(lines)[:-1], is_refused
            lines, is_refused = [], False
    assert not lines, f"{path} ends inside a statement"


def compare(oracle, dunlin, sql):
    expected = oracle.run(sql)
    found = difference(sql, expected, dunlin.run(sql))
    if found or expected.failed or not is_plain_select(sql):
        return found
    found = difference(sql, oracle.run(sql, True), dunlin.run(sql, True))
    return found and (f"binary {found[0]}", *found[1:])


def main():
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    oracle, dunlin = Server(sys.argv[1]), Server(sys.argv[2])
    corpus = sorted(Path(__file__).with_name("corpus").glob("*.sql"))
    total = differences = 0
    for path in [Path(name) for name in sys.argv[3:]] or corpus:
        start_afresh(oracle, dunlin)
        for number, sql, is_refused in statements(path):
            if is_refused:
                outcome = dunlin.run(sql)
                found = outcome.state != "0A000" and ("refusal", "not asked", outcome)
            else:
                found = compare(oracle, dunlin, sql)
            total += 1
            if found:
                differences += 1
                report(f"{path.name}:{number}", sql, found)
    print(f"{total} statements, {differences} differences")
    sys.exit(differences > 0)


if __name__ == "__main__":
    main()
