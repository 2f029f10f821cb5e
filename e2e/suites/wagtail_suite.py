"""Starts Wagtail's stock project on a Postgres cell, and uses it through its pages, while the cell moves.

Usage: scripts/with-application.sh wagtail python e2e/suites/wagtail_suite.py DUNLIN_BINARY
"""

import os
import re
import secrets
import sys
import tempfile
from pathlib import Path
from urllib.parse import unquote, urlsplit

from browser import Browser, wait_until_listening
from cell import Cell, dev
from processes import free_port, run, running

PASSWORD = secrets.token_hex(12)
# The project's first migrations give its home page this id.
HOME = 3
NO_COMMENTS = {"comments-TOTAL_FORMS": 0, "comments-INITIAL_FORMS": 0}
# A GIF of one pixel.
IMAGE = bytes.fromhex(
    "47494638396101000100800000000000ffffff2c00000000010001000002024401003b"
)
# The stock settings read these from local.py.
SETTINGS = """\
DATABASES = {{"default": {database!r}}}
EMAIL_BACKEND = "django.core.mail.backends.console.EmailBackend"
WAGTAIL_ENABLE_UPDATE_CHECK = False
WAGTAIL_GRAVATAR_PROVIDER_URL = None
"""


class Project:
    def __init__(self, folder: Path, cell: Cell) -> None:
        programs, uri = (
            Path(os.environ["DUNLIN_APPLICATION"]) / "bin",
            urlsplit(cell.uri),
        )
        run([programs / "wagtail", "start", "shore"], cwd=folder)
        self.folder = folder / "shore"
        database = {
            "ENGINE": "django.db.backends.postgresql",
            "HOST": uri.hostname,
            "PORT": uri.port,
            "NAME": uri.path[1:],
            "USER": uri.username,
            "PASSWORD": unquote(uri.password or ""),
        }
        settings = self.folder / "shore/settings/local.py"
        settings.write_text(SETTINGS.format(database=database))
        self.command = [programs / "python", self.folder / "manage.py"]

    def manage(self, *arguments: str) -> str:
        environment = {**os.environ, "DJANGO_SUPERUSER_PASSWORD": PASSWORD}
        return run([*self.command, *arguments], cwd=self.folder, env=environment)


def install(project: Project, cell: Cell) -> None:
    applied = re.findall(r"Applying (\S+)\.\.\. OK", project.manage("migrate"))
    recorded = cell.query("SELECT app || '.' || name FROM django_migrations")
    assert len(applied) > 150 and set(applied) <= {name for (name,) in recorded}, (
        applied
    )
    assert "No migrations to apply" in project.manage("migrate")
    account = ["--username=ada", "--email=ada@example.com"]
    assert "created successfully" in project.manage(
        "createsuperuser", "--no-input", *account
    )
    print(f"Wagtail has applied {len(applied)} migrations.")


def add_page(editor: Browser, parent: int, title: str, slug: str, action: str) -> int:
    """Returns the new page's id, which is the highest so far."""
    form = f"/admin/pages/add/home/homepage/{parent}/"
    editor.get(form).has("Home page")
    fields = {"title": title, "slug": slug, action: action}
    editor.post(form, fields | NO_COMMENTS).has(f"Page '{title}' created")
    explorer = editor.get(f"/admin/pages/{parent}/").has(title)
    return max(map(int, re.findall(r"/admin/pages/(\d+)/edit/", explorer.text)))


def publish(editor: Browser, visitor: Browser) -> None:
    birds = add_page(editor, HOME, "Wading birds", "birds", "action-publish")
    visitor.get("/birds/").has("Wading birds")
    add_page(editor, birds, "Feeding on mudflats", "feeding", "action-publish")
    visitor.get("/birds/feeding/").has("Feeding on mudflats")
    add_page(editor, HOME, "Unfinished notes", "notes", "action-save")
    visitor.get("/notes/", status=404)

    # A new slug rewrites the paths of the pages below, and leaves redirects behind.
    edit = f"/admin/pages/{birds}/edit/"
    editor.get(edit).has("Wading birds")
    fields = {"title": "Migrating birds", "slug": "waders", "action-publish": "yes"}
    editor.post(edit, fields | NO_COMMENTS).has("has been published")
    visitor.get("/waders/").has("Migrating birds").lacks("Wading birds")
    visitor.get("/waders/feeding/").has("Feeding on mudflats")
    editor.get(f"/admin/pages/{birds}/history/").has("Published", "Created")

    tides = add_page(
        editor, HOME, "Tides for birds and for bird watchers", "tides", "action-submit"
    )
    visitor.get("/tides/", status=404)
    editor.get("/admin/reports/workflow/").has("Tides for birds", "In progress")
    editor.post(f"/admin/pages/{tides}/move/{birds}/confirm/", {}).has("moved")
    editor.get(f"/admin/pages/{birds}/").has("Tides for birds", "Feeding on mudflats")

    old = add_page(editor, HOME, "Old sightings", "old", "action-publish")
    visitor.get("/old/").has("Old sightings")
    editor.post(f"/admin/pages/{old}/delete/", {}).has("deleted")
    visitor.get("/old/", status=404)


def upload(editor: Browser, visitor: Browser) -> None:
    fields = {"title": "Roosting flock", "tags": "winter"}
    editor.upload("/admin/images/add/", fields, "flock.gif", IMAGE)
    editor.get("/admin/images/").has("Roosting flock", "/media/images/flock.")
    editor.get("/admin/images/?q=roost").has("Roosting flock")
    editor.get("/admin/images/?q=nest").lacks("Roosting flock")
    editor.get("/admin/images/chooser/").has("Roosting flock", "winter")
    fields = {"title": "Ringing records"}
    editor.upload("/admin/documents/add/", fields, "rings.txt", b"Ringed at dawn")
    editor.get("/admin/documents/").has("Ringing records", "rings.txt")
    editor.get("/admin/documents/?q=record").has("Ringing records")
    visitor.get("/documents/1/rings.txt").has("Ringed at dawn")


def search(editor: Browser, visitor: Browser) -> None:
    # Only stemming finds "Migrating" for "migration", and only a list of stop words lets "the" pass.
    found = visitor.get("/search/?query=the+migration+of+a+bird")
    found.has("Migrating birds").lacks("Feeding on mudflats")
    visitor.get("/search/?query=feeds").has("Feeding on mudflats").lacks("Migrating")
    for hidden in ("unfinished", "sightings"):
        visitor.get(f"/search/?query={hidden}").has("No results found")
    found = editor.get("/admin/pages/search/?q=bir")
    found.has("Migrating birds", "Tides for birds").lacks("Unfinished notes")
    editor.get("/admin/choose-page/search/?q=mudfl").has("Feeding on mudflats")


def administer(editor: Browser) -> None:
    editor.get("/admin/").has("Your most recent edits", "Unfinished notes")
    editor.get("/admin/pages/").has(f"/admin/pages/{HOME}/edit/")
    editor.get(f"/admin/pages/{HOME}/").has("Migrating birds", "Unfinished notes")
    editor.get("/admin/reports/site-history/").has("Old sightings", "Roosting flock")
    editor.get("/admin/reports/aging-pages/").has("Feeding on mudflats")
    editor.get("/admin/reports/page-types-usage/").has("home.homepage")
    editor.get("/admin/redirects/").has("/birds/feeding")
    editor.get("/admin/users/").has("/admin/users/edit/1/")
    editor.get("/admin/groups/").has("Editors", "Moderators")
    editor.get("/admin/sites/").has("localhost")
    editor.get("/admin/workflows/list/").has("Moderators approval")
    editor.get("/django-admin/auth/user/").has("ada@example.com")


def serve(project: Project) -> None:
    port, log = free_port(), project.folder / "server.log"
    command = [*project.command, "runserver", "--noreload", f"127.0.0.1:{port}"]
    with running(command, log, cwd=project.folder) as server:
        wait_until_listening(server, port)
        editor, visitor = (
            Browser(port, "csrftoken", "csrfmiddlewaretoken") for _ in range(2)
        )
        visitor.get("/").has("Welcome to your new Wagtail site")
        assert editor.get("/admin/").path == "/admin/login/"
        account = {"username": "ada", "password": PASSWORD}
        assert editor.post("/admin/login/", account).path == "/admin/"
        publish(editor, visitor)
        upload(editor, visitor)
        search(editor, visitor)
        administer(editor)
        assert "indexed" in project.manage("update_index")
        search(editor, visitor)
        assert "No problems found" in project.manage("fixtree", "--noinput")
        # Wagtail logs a failure to index a page, and goes on.
        assert "Traceback" not in log.read_text()


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as name, dev(Path(name), sys.argv[1]) as cell:
        project = Project(Path(name), cell)
        with cell.moving("Wagtail's migration"):
            install(project, cell)
        with cell.moving("Wagtail's pages"):
            serve(project)
        # Wagtail has a slower search for other databases, which leaves this column empty.
        indexed = "SELECT count(*) FROM wagtailsearch_indexentry WHERE title @@ to_tsquery('birds')"
        assert cell.query(indexed) == [(2,)]


if __name__ == "__main__":
    main()
