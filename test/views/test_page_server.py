"""The page's server lets in its own page, and nobody else."""

import http.client
import socket
import threading
from pathlib import Path

import pytest
import viser
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from decomp_lqr_ros.views.page.server import Server

PRESSED = []


@pytest.fixture(scope="module")
def server():
    server = Server(0, PRESSED.append)
    yield server
    server.close()


def get(server, path="/", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", server.get_port(), timeout=60)
    connection.request("GET", path, headers=headers)
    return connection.getresponse()


def open_socket(server, origin, host):
    own = socket.create_connection(("127.0.0.1", server.get_port()))
    return connect(
        f"ws://{host}", sock=own, origin=origin, subprotocols=[f"viser-v{viser.__version__}"]
    )


@pytest.mark.parametrize("host", ["127.0.0.1:8642", "localhost:9000"])
def test_the_page_itself_gets_in_also_through_a_tunnel(server, host):
    answer = get(server, Host=host)
    assert answer.status == 200
    assert "frame-ancestors 'none'" in answer.headers["Content-Security-Policy"]
    with open_socket(server, f"http://{host}", host) as link:
        assert link.recv(60)


@pytest.mark.parametrize(
    ("origin", "host"),
    [
        ("https://other.example", "127.0.0.1:8642"),
        ("http://127.0.0.1:8000", "127.0.0.1:8642"),
        ("null", "127.0.0.1:8642"),
        (None, "127.0.0.1:8642"),
        ("http://other.example:8642", "other.example:8642"),
    ],
)
def test_another_site_cannot_connect(server, origin, host):
    with pytest.raises(InvalidStatus, match="403"):
        open_socket(server, origin, host)


def test_other_names_and_links_with_setpoint_are_refused(server):
    assert get(server, Host="other.example").status == 403
    assert get(server, "/?websocket=ws://other.example").status == 403


def test_only_the_page_itself_can_press_stop(server):
    run = get(server, "/run").read().decode()
    stop = {"X-Pressed": "stop"}
    assert get(server, "/press", **stop).status == 403
    assert (
        get(server, "/press", Origin="https://other.example", **stop, **{"X-Run": run}).status
        == 403
    )
    assert not PRESSED
    assert get(server, "/press", **stop, **{"X-Run": run}).status == 200
    assert PRESSED == ["stop"]


def test_changes_are_made_on_visers_own_thread(server):
    assert server.on_loop(threading.current_thread) is not threading.current_thread()
    with pytest.raises(ZeroDivisionError):
        server.on_loop(lambda: 1 / 0)


def test_it_listens_on_this_machine_alone_and_opens_no_tunnel(server):
    rows = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:])
    listening = [row[1] for row in rows if row[3] == "0A"]
    ours = [each for each in listening if each.endswith(f":{server.get_port():04X}")]
    assert ours == [f"0100007F:{server.get_port():04X}"]
    assert server.request_share_url() is None
    with pytest.raises(OSError, match="in use"):
        Server(server.get_port(), PRESSED.append)
