"""What the operator is told when a server refuses to give its status."""

from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest

from bidcast.broadcast import TransferError, wait_for_release
from bidcast.broadcast.client.status_client import StatusClient


@pytest.fixture
def replies():
    return []


@pytest.fixture
def address(replies):
    """A server that gives the ``replies`` in turn. Each is an HTTP status and a body."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body = replies.pop(0)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize(
    ("status", "cause"),
    [
        (429, "too many requests from this address"),
        (503, "it is shutting down"),
        (401, "refused the operator's token"),
        (404, "does it speak only protocol 1"),
        (500, "HTTP status 500"),
        (200, "is it a bidcast server"),
    ],
)
def test_a_refusal_is_put_down_to_its_cause(address, replies, status, cause):
    replies.append((status, b"some text"))
    with pytest.raises(TransferError, match=cause):
        StatusClient(address).status()


def test_waiting_goes_on_after_a_refusal_that_may_pass(address, replies):
    replies += [(429, b""), (503, b""), (401, b"")]
    with pytest.raises(TransferError, match="refused the operator's token"):
        wait_for_release(address)
