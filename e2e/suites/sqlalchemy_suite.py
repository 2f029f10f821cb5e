"""Runs SQLAlchemy's dialect compliance suite on PostgreSQL 15 and on a Postgres cell, and compares the results.

Usage: sqlalchemy_suite.py DUNLIN_BINARY [PYTEST_ARGUMENT...]

Both servers are started here and thrown away. This fails unless 97% of what passes on PostgreSQL passes on Dunlin.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import psycopg
from cell import dev
from processes import free_port, running, unprivileged, when_ready

LEAST_PERCENT = 97
SUITE_TIMEOUT_SECONDS = 3600
SETTINGS = "[sqla_testing]\nrequirement_cls = conftest:Requirements\nprofile_file = profiles.txt\n"


@contextmanager
def postgres(folder):
    options = unprivileged(folder)
    # Debian keeps PostgreSQL's programs off the PATH.
    path = f"/usr/lib/postgresql/15/bin:{os.environ['PATH']}"
    initdb, server = (
        shutil.which(name, path=path) or name for name in ("initdb", "postgres")
    )
    arguments = ["--no-sync", "--locale=C.UTF-8", "--auth=trust", "--username=acme"]
    subprocess.run(
        [initdb, "-D", "data", *arguments],
        stdout=subprocess.DEVNULL,
        check=True,
        **options,
    )
    port = free_port()
    arguments = [
        f"--port={port}",
        "--listen_addresses=127.0.0.1",
        "--unix_socket_directories=",
    ]
    arguments += ["--fsync=off", "--jit=off", "--TimeZone=UTC"]
    uri, log = f"postgresql://acme@127.0.0.1:{port}", folder / "server.log"
    with running([server, "-D", "data", *arguments], log, **options) as process:
        connect = partial(psycopg.connect, f"{uri}/postgres", autocommit=True)
        with when_ready(process, connect, psycopg.OperationalError) as connection:
            if connection.info.server_version // 10000 != 15:
                sys.exit("PostgreSQL 15 is needed")
            connection.execute("CREATE DATABASE acme")
        yield f"{uri}/acme"


def cause_of(problem):
    """The first line of a failure's message, without the numbers and cursor names that vary between tests."""
    message = problem.get("message", "").partition("\n")[0]
    message = re.sub(r'^failed on \w+ with "|sqlalchemy\.exc\.\w+: ', "", message)
    return re.sub(r"\b\d+\b|\bc_\w+", "N", message)[:160]


def run_suite(uri, folder, arguments):
    """Maps the name of each test to None if it passed, and otherwise to the cause."""
    with psycopg.connect(uri, autocommit=True) as connection:
        connection.execute("CREATE SCHEMA test_schema; CREATE SCHEMA test_schema_2")
    suite = folder / "suite"
    suite.mkdir()
    shutil.copy(
        Path(__file__).with_name("sqlalchemy_conftest.py"), suite / "conftest.py"
    )
    (suite / "test_suite.py").write_text("from sqlalchemy.testing.suite import *\n")
    (suite / "setup.cfg").write_text(
        f"[tool:pytest]\npython_classes = *Test\n{SETTINGS}"
    )
    uri = uri.replace("postgresql:", "postgresql+psycopg:", 1)
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=line",
        "--junitxml=results.xml",
        f"--dburi={uri}",
    ]
    done = subprocess.run(
        command + arguments,
        cwd=suite,
        capture_output=True,
        text=True,
        timeout=SUITE_TIMEOUT_SECONDS,
        check=False,
    )
    # With any other status, pytest has not run all the tests.
    if done.returncode not in (0, 1):
        sys.exit(done.stdout + done.stderr)
    results = {}
    for case in ElementTree.parse(suite / "results.xml").iter("testcase"):
        # A class's name ends with the driver and the server's version.
        group = (
            case.get("classname")
            .removeprefix("test_suite.")
            .partition("_postgresql")[0]
        )
        name = f"{group}.{case.get('name')}"
        problems = [
            part for part in case if part.tag in ("failure", "error", "skipped")
        ]
        causes = [f"{problem.tag}: {cause_of(problem)}" for problem in problems]
        results[name] = results.get(name) or next(iter(causes), None)
    return results


def report(expected, actual):
    """Prints the failures by cause, and returns whether enough tests passed."""
    counted = [name for name, cause in expected.items() if cause is None]
    failures = defaultdict(list)
    for name in counted:
        if cause := actual.get(name, "not run"):
            failures[cause].append(name)
    for cause, names in sorted(failures.items(), key=lambda item: -len(item[1])):
        print(f"{len(names)} x {cause}", *names, sep="\n    ")
    passed = len(counted) - sum(map(len, failures.values()))
    percent = 100 * passed / max(len(counted), 1)
    skipped = sum(str(cause).startswith("skipped") for cause in expected.values())
    failed = len(expected) - len(counted) - skipped
    print(
        f"SQLAlchemy has {len(expected)} tests. On PostgreSQL, {skipped} are skipped and {failed} fail."
    )
    print(
        f"Of the {len(counted)} that pass on PostgreSQL, {passed} pass on Dunlin ({percent:.1f}%)."
    )
    return percent >= LEAST_PERCENT


def main():
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    binary, *arguments = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder, postgres(Path(folder)) as uri:
        expected = run_suite(uri, Path(folder), arguments)
    with tempfile.TemporaryDirectory() as folder, dev(Path(folder), binary) as cell:
        actual = run_suite(cell.uri, Path(folder), arguments)
    sys.exit(not report(expected, actual))


if __name__ == "__main__":
    main()
