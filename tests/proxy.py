"""An HTTP server on loopback that answers as a test tells it to, or passes requests on."""

import contextlib
import http.client
import sys
import threading
import time
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


@dataclass
class Seen:
    method: str
    path: str
    body: bytes
    at: float


@dataclass
class Answer:
    status: int | None  # None drops the connection
    headers: dict = field(default_factory=dict)
    body: bytes = b"Try again later."
    after_passing_on: bool = False  # as a gateway does whose patience ran out


@contextlib.contextmanager
def proxy(decide, upstream=None, *, clients_may_vanish=False):
    """`decide(seen)` gives an `Answer`, or None to let the server at `upstream` answer."""
    requests, errors = [], []

    class Handler(BaseHTTPRequestHandler):
        def handle_any(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            requests.append(seen := Seen(self.command, self.path, body, time.monotonic()))
            answer = decide(seen)
            if answer is None or answer.after_passing_on:
                passed = self.pass_on(seen.body)
                answer = answer or passed
            if answer.status:
                self.send_response(answer.status)
                for name, value in (answer.headers | {"Content-Length": len(answer.body)}).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(answer.body)

        def pass_on(self, body):
            host = upstream.removeprefix("http://")
            with contextlib.closing(http.client.HTTPConnection(host)) as connection:
                headers = dict(self.headers, Host=host) | {"Content-Length": len(body)}
                connection.request(self.command, self.path, body, headers)
                response = connection.getresponse()
                kind = {"Content-Type": response.getheader("Content-Type", "")}
                return Answer(response.status, kind, response.read())

        def log_message(self, *_):
            pass

        do_GET = do_POST = do_PUT = do_DELETE = handle_any

    class Server(ThreadingHTTPServer):
        request_queue_size = 128  # past the default of 5, a connection waits a second

    with Server(("127.0.0.1", 0), Handler) as server:
        server.url, server.requests = f"http://127.0.0.1:{server.server_port}", requests
        server.handle_error = lambda *_: errors.append(sys.exception())
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
    assert not [each for each in errors if not (clients_may_vanish and isinstance(each, OSError))]
