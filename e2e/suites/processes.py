"""Starts the programs that a suite needs, waits for them, and stops them."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

COMMAND_TIMEOUT_SECONDS = 900
WAIT_TIMEOUT_SECONDS = 120
NOBODY = 65534
POLL_SECONDS = 0.1
SHOWN_LOG_CHARACTERS = 6000

Command = Sequence[str | Path]
T = TypeVar("T")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def unprivileged(folder: Path) -> dict[str, Any]:
    """The options with which to start a program that refuses to run as root, and that works in this folder."""
    if os.getuid() != 0:
        return {"cwd": folder}
    os.chown(folder, NOBODY, NOBODY)
    return {"cwd": folder, "user": NOBODY, "group": NOBODY, "extra_groups": []}


def run(command: Command, **options: Any) -> str:
    """Runs a command that must succeed, and returns all that it printed."""
    done = subprocess.run(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=COMMAND_TIMEOUT_SECONDS,
        check=False,
        **options,
    )
    assert done.returncode == 0, f"{command} failed:\n{done.stdout}"
    return done.stdout


@contextmanager
def running(command: Command, log: Path, **options: Any) -> Iterator[subprocess.Popen]:
    """Keeps a server running. If the block fails, the end of the server's log is printed."""
    with log.open("w") as output:
        process = subprocess.Popen(
            command, **{"stdout": output, "stderr": output, **options}
        )
    try:
        yield process
    except Exception:
        if end := log.read_text()[-SHOWN_LOG_CHARACTERS:]:
            print(f"The log of {command[0]} ends with:\n{end}", file=sys.stderr)
        raise
    finally:
        process.send_signal(signal.SIGINT)
        try:
            process.wait(WAIT_TIMEOUT_SECONDS)
        finally:
            process.kill()


def wait_for(what: str, attempt: Callable[[], T | None]) -> T:
    """Repeats an attempt until its result is true."""
    deadline = time.monotonic() + WAIT_TIMEOUT_SECONDS
    while time.monotonic() < deadline:
        if result := attempt():
            return result
        time.sleep(POLL_SECONDS)
    raise TimeoutError(f"waited {WAIT_TIMEOUT_SECONDS} s for {what}")


def when_ready(
    process: subprocess.Popen, connect: Callable[[], T], refusal: type[Exception]
) -> T:
    """Connects to a server that is starting, and that gives `refusal` until it listens."""

    def attempt() -> T | None:
        assert process.poll() is None, f"{process.args} has ended"
        try:
            return connect()
        except refusal:
            return None

    return wait_for(f"{process.args} to start", attempt)
