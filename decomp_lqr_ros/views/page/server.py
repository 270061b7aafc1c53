"""viser's server, closed to other machines and to other sites in the same browser.

viser has no setting for the second, so its call of ``websockets`` gets a check put in front. That
also adds ``shell.html`` to the page, and answers its requests.
"""

import asyncio
import atexit
import io
import socket
import uuid
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from http import HTTPStatus
from pathlib import Path
from string import Template
from typing import Any, TypeVar
from unittest.mock import patch

import viser
from websockets.asyncio import server as websockets

from decomp_lqr_ros.errors import InputError

HOST = "127.0.0.1"

_POLICY = (
    "default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'; "
    "frame-ancestors 'none'; form-action 'none'"
)
"""The browser loads nothing from elsewhere, and no other site can put the page in a frame."""

_SHELL = Template(Path(__file__).with_name("shell.html").read_text(encoding="utf-8"))
_HUNG = 60.0  # s without a turn on viser's loop, after which the process ends and is restarted

Result = TypeVar("Result")


def welcome(path: str, hosts: list[str], origins: list[str], upgrade: bool) -> bool:
    """Whether a request comes from the page itself, on any local port, as a tunnel may change it.

    Another name that resolves to this machine is refused. So is a query, with which a link could
    make viser's client take its commands from elsewhere.
    """
    local = len(hosts) == 1 and hosts[0].partition(":")[0] in (HOST, "localhost")
    own = local and (origins == [f"http://{hosts[0]}"] or not (origins or upgrade))
    return own and "?" not in path


class Server(viser.ViserServer):
    """Listens on ``port`` of this machine, or on any if that is 0. Raises ``OSError`` if taken.

    ``pressed`` is called on viser's loop, with "stop" or with the keys that are held.
    """

    def __init__(self, port: int, pressed: Callable[[str], None]) -> None:
        self._run = uuid.uuid4().hex
        self._pressed = pressed
        self._guarded = False
        serve = partial(self._serve, websockets.serve, socket.create_server((HOST, port)))
        with patch.object(websockets, "serve", serve), redirect_stdout(io.StringIO()):
            super().__init__(HOST, port, verbose=False)
        atexit.unregister(self.stop)
        if not self._guarded:
            self.close()
            raise InputError(f"viser {viser.__version__} cannot be closed to other sites")

    def on_loop(self, work: Callable[[], Result]) -> Result:
        """Call ``work`` on viser's event loop, and wait for it.

        Every change to the page must be made there. It sets an ``asyncio.Event`` of that loop,
        which no other thread may do.
        """

        async def call() -> Result:
            with self.atomic():
                return work()

        return asyncio.run_coroutine_threadsafe(call(), self.get_event_loop()).result(_HUNG)

    def close(self) -> None:
        """Stop, in silence."""
        with redirect_stdout(io.StringIO()):
            self.stop()

    def request_share_url(self, verbose: bool = True) -> None:
        """No client can have a public tunnel opened."""

    def _serve(
        self, serve: Any, listener: socket.socket, handler: Any, *address: Any, **options: Any
    ) -> Any:
        self._guarded = True
        options["process_request"] = partial(self._answer, options["process_request"])
        return serve(handler, sock=listener, **options)

    def _answer(self, by_viser: Callable[[Any, Any], Any], connection: Any, request: Any) -> Any:
        headers = request.headers
        upgrade = bool(headers.get_all("Upgrade"))
        welcomed = welcome(
            request.path, headers.get_all("Host"), headers.get_all("Origin"), upgrade
        )
        # Only the page itself can read the run's id, so no link and no picture can press a button.
        if not welcomed or (request.path == "/press" and headers.get_all("X-Run") != [self._run]):
            return connection.respond(
                HTTPStatus.FORBIDDEN, "Open the address that the run printed.\n"
            )
        if request.path == "/press":
            self._pressed("".join(headers.get_all("X-Pressed")))
        if request.path in ("/run", "/press"):
            return connection.respond(HTTPStatus.OK, self._run)
        is_front = request.path in ("/", "/index.html") and not upgrade
        if is_front:
            headers.pop("Accept-Encoding", None)
        if response := by_viser(connection, request):
            response.headers["Content-Security-Policy"] = _POLICY
        if is_front:
            response.body = bytes(response.body) + _SHELL.substitute(run=self._run).encode()
            del response.headers["Content-Length"]
            response.headers["Content-Length"] = str(len(response.body))
        return response
