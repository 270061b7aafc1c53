"""viser's server, closed to other machines and to other sites in the same browser.

viser has no setting for the second, so its call of ``websockets`` gets a check put in front.
"""

import atexit
import io
import socket
import uuid
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from http import HTTPStatus
from typing import Any
from unittest.mock import patch

import viser
from websockets.asyncio import server as websockets

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.views.page.shell import RUN, with_additions

HOST = "127.0.0.1"

_POLICY = (
    "default-src 'self' data: blob: 'unsafe-inline' 'unsafe-eval'; "
    "frame-ancestors 'none'; form-action 'none'"
)
"""The browser loads nothing from elsewhere, and no other site can put the page in a frame."""


def welcome(path: str, hosts: list[str], origins: list[str], upgrade: bool) -> bool:
    """Whether a request comes from the page itself, on any local port, as a tunnel may change it.

    Another name that resolves to this machine is refused. So is a query, with which a link could
    make viser's client take its commands from elsewhere.
    """
    local = len(hosts) == 1 and hosts[0].partition(":")[0] in (HOST, "localhost")
    own = local and (origins == [f"http://{hosts[0]}"] or not (origins or upgrade))
    return own and "?" not in path


class Server(viser.ViserServer):
    """Listens on ``port`` of this machine, or on any if that is 0. Raises ``OSError`` if taken."""

    def __init__(self, port: int) -> None:
        self._run = uuid.uuid4().hex
        listener, self._guarded = socket.create_server((HOST, port)), False
        serve = partial(self._serve, websockets.serve, listener)
        with patch.object(websockets, "serve", serve), redirect_stdout(io.StringIO()):
            super().__init__(HOST, port, verbose=False)
        atexit.unregister(self.stop)
        if not self._guarded:
            self.close()
            raise InputError(f"viser {viser.__version__} cannot be closed to other sites")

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
        options["process_request"] = partial(_checked, options["process_request"], self._run)
        return serve(handler, sock=listener, **options)


def _checked(answer: Callable[[Any, Any], Any], run: str, connection: Any, request: Any) -> Any:
    hosts, origins, upgrades = map(request.headers.get_all, ("Host", "Origin", "Upgrade"))
    if not welcome(request.path, hosts, origins, bool(upgrades)):
        return connection.respond(HTTPStatus.FORBIDDEN, "Open the address that the run printed.\n")
    if request.path == RUN:
        return connection.respond(HTTPStatus.OK, run)
    if front := request.path in ("/", "/index.html") and not upgrades:
        request.headers.pop("Accept-Encoding", None)
    if response := answer(connection, request):
        response.headers["Content-Security-Policy"] = _POLICY
    if front:
        response.body = with_additions(bytes(response.body), run)
        del response.headers["Content-Length"]
        response.headers["Content-Length"] = str(len(response.body))
    return response
