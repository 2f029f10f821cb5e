"""Installs Gitea on a Postgres cell, and uses it through its pages and through git, while the cell moves.

Usage: scripts/with-application.sh gitea python e2e/suites/gitea_suite.py DUNLIN_BINARY
"""

import json
import os
import pwd
import re
import secrets
import shutil
import sys
import tempfile
from pathlib import Path
from urllib.parse import unquote, urlsplit

from browser import Browser, wait_until_listening
from cell import Cell, dev
from processes import free_port, run, running, unprivileged, wait_for

PASSWORD = secrets.token_hex(12)
REPOSITORY = "/ada/tides"
# Gitea keeps its sessions and searches its issues in the database only if it is asked to.
SETTINGS = """\
[database]
DB_TYPE = postgres
HOST = {database.hostname}:{database.port}
NAME = {name}
USER = {database.username}
PASSWD = {password}
DB_RETRIES = 1
[server]
HTTP_ADDR = 127.0.0.1
HTTP_PORT = {port}
ROOT_URL = http://127.0.0.1:{port}/
LOCAL_ROOT_URL = http://127.0.0.1:{port}/
OFFLINE_MODE = true
DISABLE_SSH = true
[security]
INSTALL_LOCK = true
[session]
PROVIDER = db
[indexer]
ISSUE_INDEXER_TYPE = db
[picture]
DISABLE_GRAVATAR = true
ENABLE_FEDERATED_AVATAR = false
[cron.update_checker]
ENABLED = false
[mirror]
ENABLED = false
[openid]
ENABLE_OPENID_SIGNIN = false
[log]
LEVEL = Warn
"""


class Gitea:
    def __init__(self, folder: Path, cell: Cell) -> None:
        self.folder, self.port = folder, free_port()
        self.options = unprivileged(folder)
        settings, database = folder / "app.ini", urlsplit(cell.uri)
        settings.touch()
        os.chown(settings, folder.stat().st_uid, -1)
        settings.write_text(
            SETTINGS.format(
                database=database,
                name=database.path[1:],
                password=unquote(database.password or ""),
                port=self.port,
            )
        )
        # The user that Gitea runs as may be unable to read the cache.
        program = shutil.copy(
            Path(os.environ["DUNLIN_APPLICATION"]) / "bin/gitea", folder
        )
        self.command = [program, "--config", settings, "--work-path", folder]
        user = pwd.getpwuid(folder.stat().st_uid).pw_name
        # With nothing else in the environment, neither a proxy nor the user's git settings apply.
        self.options["env"] = {"HOME": str(folder), "PATH": os.defpath, "USER": user}

    def run(self, *arguments: str) -> str:
        return checked(run([*self.command, *arguments], **self.options))

    def git(self, *arguments: str) -> str:
        author = ["-c", "user.name=Ada", "-c", "user.email=ada@example.com"]
        return run(["git", "-C", "clone", *author, *arguments], **self.options)

    def visitor(self) -> Browser:
        return Browser(self.port, "_csrf", "_csrf")

    def log_in(self, user: str) -> Browser:
        browser = self.visitor()
        browser.get("/user/login").has("Sign In")
        fields = {"user_name": user, "password": PASSWORD}
        browser.post("/user/login", fields).has(f"{user} - Dashboard")
        return browser


def checked(log: str) -> str:
    """Gitea logs a failed statement as an error, and a table that differs from its model as a warning.

    It also warns of how some defaults are spelled, as it does on PostgreSQL.
    """
    problems = re.findall(
        r".*(?:\[[EF]\]|pq: |\[W\] Table (?!.* db default is )).*", log
    )
    assert not problems, "Gitea logged:\n" + "\n".join(problems)
    return log


def install(gitea: Gitea, cell: Cell) -> None:
    gitea.run("migrate")
    columns = """SELECT table_name, column_name, data_type, column_default
        FROM information_schema.columns WHERE table_schema = 'public' ORDER BY 1, 2"""
    schema = cell.query(columns)
    tables = {table for table, *_ in schema}
    assert len(tables) > 100 and {"repository", "issue", "version"} <= tables, tables
    # The second run compares each table and index with its model.
    gitea.run("migrate")
    assert cell.query(columns) == schema
    for user, *role in (["ada", "--admin"], ["grace"]):
        account = ["--username", user, "--email", f"{user}@example.com", *role]
        account += ["--password", PASSWORD, "--must-change-password=false"]
        assert "successfully created" in gitea.run("admin", "user", "create", *account)
    print(f"Gitea has made {len(tables)} tables.")


def push_code(gitea: Gitea, ada: Browser) -> None:
    ada.get("/repo/create").has("New Repository")
    fields = {"uid": 1, "repo_name": "tides", "description": "Tables of high water"}
    fields |= {"auto_init": "on", "readme": "Default", "default_branch": "main"}
    fields |= {"issue_labels": "Default", "object_format_name": "sha1"}
    ada.post("/repo/create", fields).has("Tables of high water", "README.md")

    clone = gitea.folder / "clone"
    url = f"http://ada:{PASSWORD}@127.0.0.1:{gitea.port}{REPOSITORY}"
    run(["git", "clone", url, clone], **gitea.options)
    (clone / "harbours.txt").write_text("Dover at noon\n")
    gitea.git("add", ".")
    gitea.git("commit", "--message=List the harbours")
    gitea.git("push", "origin", "HEAD:harbours")
    ada.get(f"{REPOSITORY}/src/branch/harbours/harbours.txt").has("Dover at noon")
    ada.get(f"{REPOSITORY}/commits/branch/harbours").has("List the harbours")
    ada.get(f"{REPOSITORY}/branches").has("harbours", "List the harbours")


def discuss(ada: Browser, grace: Browser) -> None:
    issues = f"{REPOSITORY}/issues"
    grace.post(f"{REPOSITORY}/action/star", {})
    ada.get(f"{REPOSITORY}/stars").has('href="/grace"')
    ada.post(f"{REPOSITORY}/milestones/new", {"title": "Spring tide"})
    grace.post(f"{issues}/new", {"title": "Dover is missing", "content": "Ask @ada."})
    fields = {"title": "Neaps are late", "content": "By an hour.", "label_ids": 1}
    ada.post(f"{issues}/new", fields | {"milestone_id": 1, "assignee_ids": 1})
    ada.post(f"{issues}/1/comments", {"content": "A branch has the harbour."})
    grace.get(f"{issues}/1").has("Dover is missing", "A branch has the harbour.")
    grace.get(issues).has("Dover is missing", "Neaps are late")
    for query in ("q=hour", "labels=1", "milestone=1", "assignee=1"):
        grace.get(f"{issues}?{query}").has("Neaps are late").lacks("Dover is missing")
    for order in ("mostcomment", "recentupdate", "nearduedate", "priority"):
        grace.get(f"{issues}?sort={order}").has("Dover is missing", "Neaps are late")
    grace.get(f"{REPOSITORY}/milestones").has("Spring tide")
    grace.get(f"{REPOSITORY}/labels").has("enhancement", "1 open issue")
    wait_for(
        "a notification", lambda: "Dover is missing" in ada.get("/notifications").text
    )


def merge(gitea: Gitea, ada: Browser, grace: Browser) -> None:
    compare, pull = f"{REPOSITORY}/compare/main...harbours", f"{REPOSITORY}/pulls/3"
    ada.get(compare).has("Dover at noon")
    ada.post(compare, {"title": "Add Dover", "content": "Closes #1"})
    grace.get(f"{REPOSITORY}/pulls").has("Add Dover")
    grace.get(f"{pull}/files").has("Dover at noon")
    review = {"type": "approve", "content": "The times are right."}
    review["commit_id"] = gitea.git("rev-parse", "HEAD").strip()
    grace.post(f"{pull}/files/reviews/submit", review)
    ada.get(pull).has("approved these changes", "The times are right.")
    wait_for(
        "the check for conflicts",
        lambda: "can be merged automatically" in ada.get(pull).text,
    )
    ada.post(f"{pull}/merge", {"do": "merge"})
    ada.get(pull).has("merged commit")
    ada.get(f"{REPOSITORY}/raw/branch/main/harbours.txt").has("Dover at noon")
    closed = f"{REPOSITORY}/issues?state=closed"
    wait_for(
        "the merge to close its issue",
        lambda: "Dover is missing" in ada.get(closed).text,
    )
    release = {"tag_name": "v1", "tag_target": "main", "title": "First tables"}
    ada.post(f"{REPOSITORY}/releases/new", release).has("First tables")


def browse(visitor: Browser, ada: Browser, grace: Browser) -> None:
    visitor.get("/explore/repos?q=tid").has("Tables of high water")
    visitor.get("/explore/repos?q=moon").lacks("Tables of high water")
    visitor.get("/explore/users").has('href="/ada"', 'href="/grace"')
    visitor.get("/ada").has("Tables of high water")
    visitor.get("/grace?tab=stars").has("Tables of high water")
    visitor.get(f"{REPOSITORY}/activity").has("Add Dover", "First tables")
    days = json.loads(visitor.get("/api/v1/users/ada/heatmap").text)
    assert sum(day["contributions"] for day in days) >= 5, days

    grace.post("/org/create", {"org_name": "coastguard", "visibility": 0})
    grace.get("/org/coastguard/teams").has("Owners")
    visitor.get("/explore/organizations").has("coastguard")
    grace.post(f"{REPOSITORY}/fork", {"uid": 2, "repo_name": "tides"})
    grace.get("/grace/tides").has("forked from", "harbours.txt")

    ada.get("/").has("created repository", "merged pull request", "Neaps are late")
    ada.get("/issues").has("Neaps are late")
    ada.get("/pulls?state=closed").has("Add Dover")
    ada.get("/milestones").has("Spring tide")
    ada.get("/user/settings/account").has("ada@example.com")
    ada.get(f"{REPOSITORY}/settings").has("Tables of high water")


def administer(ada: Browser, grace: Browser) -> None:
    grace.get("/-/admin", status=403)
    ada.get("/-/admin").has("Maintenance Operations")
    ada.get("/-/admin/users").has("ada@example.com", "grace@example.com")
    ada.get("/-/admin/emails").has("grace@example.com")
    ada.get("/-/admin/orgs").has("coastguard")
    ada.get("/-/admin/repos").has('href="/ada/tides"', 'href="/grace/tides"')
    ada.get("/-/admin/config").has("postgres")
    ada.get("/-/admin/monitor/stats").has("Milestone")
    ada.get("/-/admin/self_check").has("No problem found yet")
    ada.post("/-/admin/repos/delete", {"id": 2})
    ada.get("/grace/tides", status=404)


def serve(gitea: Gitea) -> None:
    log = gitea.folder / "gitea.log"
    with running([*gitea.command, "web"], log, **gitea.options) as server:
        wait_until_listening(server, gitea.port)
        ada, grace = gitea.log_in("ada"), gitea.log_in("grace")
        push_code(gitea, ada)
        discuss(ada, grace)
        merge(gitea, ada, grace)
        browse(gitea.visitor(), ada, grace)
        administer(ada, grace)
    checked(log.read_text())


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with (
        tempfile.TemporaryDirectory() as data,
        tempfile.TemporaryDirectory() as home,
        dev(Path(data), sys.argv[1]) as cell,
    ):
        gitea = Gitea(Path(home), cell)
        with cell.moving("Gitea's migration"):
            install(gitea, cell)
        with cell.moving("Gitea's pages"):
            serve(gitea)
            report = gitea.run("doctor", "check", "--run", "check-db-consistency")
            assert "OK" in report and "[W]" not in report, report
        issues = cell.query("SELECT name, is_closed FROM issue ORDER BY index")
        assert issues == [
            ("Dover is missing", True),
            ("Neaps are late", False),
            ("Add Dover", True),
        ], issues


if __name__ == "__main__":
    main()
