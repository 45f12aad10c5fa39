"""A receiver of webhooks on loopback."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from benchmarks.support.processes import wait_until

SECRET = "whsec_" + "A" * 44


class Receiver(ThreadingHTTPServer):
    """`answer(body)` gives the status, or None to hang up. `taken` holds the bodies that got 200, and `tries` all."""

    request_queue_size = 128

    def __init__(self, port=0, answer=lambda body: 200):
        self.answer, self.taken, self.tries = answer, [], []
        self.read = lambda content, headers: json.loads(content)
        super().__init__(("127.0.0.1", port), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def wait_for(self, ids, timeout=30):
        wait_until(lambda: set(ids) <= {event["id"] for event in self.taken}, timeout, "deliveries")

    def handle_error(self, request, client_address):
        pass  # a sender that was killed midway

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.server.read(self.rfile.read(int(self.headers["content-length"])), dict(self.headers))
        self.server.tries.append(body)
        if status := self.server.answer(body):
            self.server.taken.extend([body] * (status == 200))
            self.send_response(status)
            self.send_header("content-length", "0")
            self.end_headers()

    def log_message(self, *_):
        pass
