"""The page's files and its private routes. They may change with any release."""

import asyncio
import hashlib
from pathlib import Path

import orjson
from fastapi import APIRouter, HTTPException, Response

from gridmargin.daemon.alarms.places import id_of
from gridmargin.daemon.console.board import Board
from gridmargin.daemon.console.broadcast import MOST_STREAMS, EventStream
from gridmargin.daemon.realtime.monitor import Assessment
from gridmargin.daemon.workers.executor import TaskError
from gridmargin.grid.model import Grid
from gridmargin.reports.documents import Document, titles_in
from gridmargin.reports.neighbourhood import neighbourhood_of

_STATIC = Path(__file__).parent / "static"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
# Only our own files run, and the browser refuses any script that would turn text into markup.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'"
)
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": _POLICY,
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def console_routes(board: Board) -> APIRouter:
    """Handlers are coroutines, because the board belongs to the event loop."""
    router = APIRouter()
    files = {path.name: path.read_bytes() for path in sorted(_STATIC.iterdir()) if path.suffix in _TYPES}
    # A page that has been open since before an upgrade sees this change, and loads itself again.
    board.broadcast.post({"edition": orjson.dumps(hashlib.sha256(b"".join(files.values())).hexdigest()[:16])})

    @router.api_route("/", methods=["GET", "HEAD"])
    async def page() -> Response:
        return await file("index.html")

    @router.get("/console/static/{name}")
    async def file(name: str) -> Response:
        if name not in files:
            raise HTTPException(404, "the console has no such file")
        return Response(files[name], headers=_HEADERS, media_type=_TYPES[Path(name).suffix])

    @router.get("/console/events")
    async def events() -> Response:
        board.catch_up()
        cause = (
            "the daemon is stopping"
            if board.broadcast.closed
            else f"{MOST_STREAMS} consoles are open already"
        )
        return EventStream(board.broadcast, _HEADERS, _json({"error": cause}, 503))

    @router.get("/console/watched")
    async def watched() -> Response:
        return _json({"watched": board.broadcast.is_watched})

    @router.get("/console/neighbourhood")
    async def neighbourhood(element: str = "") -> Response:
        estimate = _assessment(board).estimate
        found = await asyncio.to_thread(neighbourhood_of, estimate, await _id_of(estimate.grid, element))
        if found is None:
            raise HTTPException(404, "it has no one place in the grid")
        return _json(found | {"titles": titles_in(found, estimate.grid)})

    @router.get("/console/drivers")
    async def drivers(kind: str = "", element: str = "") -> Response:
        basis = _assessment(board)
        grid = basis.estimate.grid
        try:
            found = await board.jobs.drivers(basis, kind, await _id_of(grid, element))
        except TaskError:
            raise HTTPException(503, "a worker failed to find them") from None
        return _json({"resting": True} if found is None else found | {"titles": titles_in(found, grid)})

    return router


async def _id_of(grid: Grid, text: str) -> str:
    try:
        return await asyncio.to_thread(id_of, grid, text)
    except ValueError as error:
        raise HTTPException(400, str(error)) from None


def _assessment(board: Board) -> Assessment:
    if board.assessment is None:
        raise HTTPException(503, "there is no estimate yet")
    return board.assessment


def _json(document: Document, code: int = 200) -> Response:
    return Response(orjson.dumps(document), code, _HEADERS, "application/json")
