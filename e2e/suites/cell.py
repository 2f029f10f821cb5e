"""A Postgres cell in a `dunlin dev` of its own, and the moving of that cell."""

import json
import os
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any

import psycopg
from processes import run, running

NAME = "acme"
STRATEGIES = ("iterative-copy", "cache-fetch", "stop-and-copy")
LEAST_MOVES = 2 * len(STRATEGIES)
MOST_MOVES = 100_000


@dataclass
class Cell:
    uri: str
    binary: str
    admin: str

    def query(self, sql: str) -> list[tuple[Any, ...]]:
        with psycopg.connect(self.uri) as connection:
            return connection.execute(sql).fetchall()

    def move(self, strategy: str) -> None:
        command = [self.binary, f"--admin={self.admin}", "--output=json"]
        move = json.loads(run([*command, "cell", "move", NAME, "--strategy", strategy]))
        assert move["phase"] == "Succeeded" and move["from"] != move["to"], move

    @contextmanager
    def moving(self, stage: str) -> Iterator[None]:
        """Moves the cell without pause, by each strategy in turn. Every move must succeed."""
        is_done = Event()

        def keep_moving() -> int:
            for completed in range(MOST_MOVES):
                self.move(STRATEGIES[completed % len(STRATEGIES)])
                # A move that ends after the stage is not counted.
                if is_done.is_set():
                    return completed
            raise TimeoutError(f"{stage} outlasted {MOST_MOVES} moves")

        start = time.monotonic()
        with ThreadPoolExecutor(1) as pool:
            mover = pool.submit(keep_moving)
            try:
                yield
            finally:
                is_done.set()
        moves, seconds = mover.result(), time.monotonic() - start
        assert moves >= LEAST_MOVES, f"{stage} saw only {moves} moves"
        print(f"{stage}: passed in {seconds:.0f} s, through {moves} moves", flush=True)


@contextmanager
def dev(folder: Path, binary: str) -> Iterator[Cell]:
    command = [binary, "dev", "--dialect=postgres", f"--cell={NAME}", "--output=json"]
    command += [f"--dir={folder / 'data'}", "--no-balance"]
    command += ["--pg-port=0", "--http-port=0", "--admin-port=0"]
    options = {"stdout": subprocess.PIPE, "env": {"DUNLIN_LOG": "warn", **os.environ}}
    with running(command, folder / "dunlin.log", **options) as process:
        line = process.stdout.readline()
        assert line, "Dunlin did not start"
        started = json.loads(line)
        yield Cell(started["cells"][0]["uri"], binary, started["admin"])
