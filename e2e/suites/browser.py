"""A visitor of one web application on loopback, who keeps cookies and submits forms."""

import re
import secrets
import socket
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from html import unescape
from http.cookiejar import CookieJar
from urllib.error import HTTPError
from urllib.parse import urlencode, urlsplit
from urllib.request import HTTPCookieProcessor, ProxyHandler, Request, build_opener

from processes import when_ready

REQUEST_TIMEOUT_SECONDS = 180

Fields = Mapping[str, str | int]


@dataclass
class Page:
    # The path at which the redirects ended.
    path: str
    text: str

    def has(self, *texts: str) -> "Page":
        for text in texts:
            assert text in self.text, f"{self.path} lacks {text!r}:\n{self.outline()}"
        return self

    def lacks(self, *texts: str) -> "Page":
        for text in texts:
            assert text not in self.text, f"{self.path} has {text!r}:\n{self.outline()}"
        return self

    def outline(self) -> str:
        return " ".join(
            re.sub(r"(?s)<(script|style|svg).*?</\1>|<.*?>", " ", self.text).split()
        )[:3000]


def wait_until_listening(server: subprocess.Popen, port: int) -> None:
    address = ("127.0.0.1", port)
    when_ready(server, lambda: socket.create_connection(address), OSError).close()


class Browser:
    def __init__(self, port: int, token_cookie: str, token_field: str) -> None:
        """The application gives its token against forged requests in a cookie, and wants it back in a field."""
        self.origin = f"http://127.0.0.1:{port}"
        self.token_cookie, self.token_field = token_cookie, token_field
        self.cookies = CookieJar()
        self.opener = build_opener(ProxyHandler({}), HTTPCookieProcessor(self.cookies))

    def get(self, path: str, status: int = 200) -> Page:
        return self.send(Request(self.origin + path), status)

    def post(self, path: str, fields: Fields) -> Page:
        body = urlencode(self.with_token(fields)).encode()
        return self.send(Request(self.origin + path, body))

    def upload(self, path: str, fields: Fields, file_name: str, content: bytes) -> Page:
        """Submits a form whose field `file` is a file."""
        boundary = secrets.token_hex(16)
        parts = [
            (f'name="{name}"', str(value).encode())
            for name, value in self.with_token(fields).items()
        ]
        parts.append((f'name="file"; filename="{file_name}"', content))
        body = b""
        for names, value in parts:
            head = f"--{boundary}\r\nContent-Disposition: form-data; {names}\r\n\r\n"
            body += head.encode() + value + b"\r\n"
        body += f"--{boundary}--\r\n".encode()
        headers = {"Content-Type": f"multipart/form-data; boundary={boundary}"}
        return self.send(Request(self.origin + path, body, headers))

    def with_token(self, fields: Fields) -> Fields:
        cookies = {cookie.name: cookie.value or "" for cookie in self.cookies}
        return {self.token_field: cookies.get(self.token_cookie, ""), **fields}

    def send(self, request: Request, status: int = 200) -> Page:
        try:
            response = self.opener.open(request, timeout=REQUEST_TIMEOUT_SECONDS)
        except HTTPError as error:
            response = error
        with response:
            text = unescape(response.read().decode(errors="replace"))
        page = Page(urlsplit(response.url).path, text)
        assert response.status == status, (
            f"{request.full_url} gave {response.status}:\n{page.outline()}"
        )
        return page
