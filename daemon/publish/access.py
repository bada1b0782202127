"""Who may use HTTP: the token, and the gate that every request passes.

    /healthz and /readyz                           anybody
    a read, on loopback and by a loopback name     anybody
    any other read                                 the token, as Bearer or as the password of Basic
    a write                                        the token, as Bearer

A page that rebinds its own name to 127.0.0.1 still sends that name as Host, so it needs the token. A browser
adds Basic to another site's requests by itself, and never Bearer, so no other site can write.
"""

import base64
import hmac
import logging
import time
from urllib.parse import urlsplit

import orjson
from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from gridmargin.daemon.config.settings import is_loopback
from gridmargin.reports.documents import stamped

_PROBES = ("/healthz", "/readyz")
_READS = ("GET", "HEAD")

_log = logging.getLogger(__name__)


class Access:
    """The token in force. A reload may replace it."""

    def __init__(self, token: str, *, open_reads: bool) -> None:
        self.token, self._open_reads = token, open_reads

    def refusal(self, method: str, path: str, headers: Headers) -> Response | None:
        """The answer to a request that may not pass."""
        scheme, _, credentials = headers.get("authorization", "").partition(" ")
        scheme, credentials = scheme.lower(), credentials.strip()
        if method not in _READS:
            if headers.get("sec-fetch-site") == "cross-site":
                return _refuse(403, "a page of another site may not write")
            if scheme == "bearer" and self._matches(credentials.encode()):
                return None
            return _refuse(401, "a write needs the header Authorization: Bearer TOKEN", "Bearer")
        if path in _PROBES or (self._open_reads and _names_loopback(headers.get("host", "localhost"))):
            return None
        if self._matches(_password(credentials) if scheme == "basic" else credentials.encode()):
            return None
        return _refuse(401, "this needs the token, as Bearer or as the password of Basic", "Basic")

    def _matches(self, offered: bytes) -> bool:
        return hmac.compare_digest(offered, self.token.encode())


class Gate:
    """ASGI middleware. It runs before every route, so a new one cannot be left open by mistake."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._access.refusal(scope["method"], scope["path"], Headers(scope=scope))
        if refusal is not None:
            client = (scope.get("client") or ("an unknown address",))[0]
            _log.warning("refused an HTTP request from %s with %d", client, refusal.status_code)
        await (refusal or self._app)(scope, receive, send)


def _refuse(code: int, reason: str, scheme: str = "") -> Response:
    headers = {"WWW-Authenticate": f'{scheme} realm="gridmargin"'} if scheme else {}
    return Response(orjson.dumps(stamped({"error": reason}, time.time())), code, headers, "application/json")


def _password(basic: str) -> bytes:
    try:
        return base64.b64decode(basic).partition(b":")[2]
    except ValueError:
        return b""


def _names_loopback(host: str) -> bool:
    try:
        return is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False
