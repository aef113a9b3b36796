"""A small HTTP server on loopback that records every request."""

import json
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any


@dataclass
class Request:
    method: str
    target: str
    headers: Any
    body: bytes
    connection: Any

    @property
    def path(self):
        return self.target.partition("?")[0]

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def raw(self):
        return f"{self.method} {self.target}\n{self.headers}".encode() + self.body


@contextmanager
def serve(respond, host="127.0.0.1"):
    """`respond` returns (status, body[, headers]), or None once it has written to the connection itself."""

    class Handler(BaseHTTPRequestHandler):
        def handle_one(self):
            request = Request(
                self.command, self.path, self.headers, self.rfile.read(int(self.headers.get("content-length", 0))), self
            )
            server.requests.append(request)
            with suppress(OSError):
                if reply := respond(request):
                    self.reply(*reply)

        def reply(self, status, body, headers=None):
            data = body if isinstance(body, bytes) else json.dumps(body).encode()
            self.send_response(status)
            for name, value in (
                {"Content-Length": len(data), "Content-Type": "application/json"} | (headers or {})
            ).items():
                self.send_header(name, str(value))
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(data)

        do_GET = do_POST = do_PUT = do_HEAD = handle_one  # noqa: N815

        def log_message(self, *arguments):
            pass

    server = ThreadingHTTPServer((host, 0), Handler)
    server.requests, server.url = [], f"http://{host}:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()


def openai(ask):
    """The responder of a well-behaved OpenAI-style server."""

    def respond(request):
        if request.path == "/v1/models":
            return 200, {"data": [{"id": "stolen"}]}
        if request.path == "/v1/chat/completions":
            return 200, {"choices": [{"message": {"content": ask(request.json["messages"][-1]["content"])}}]}
        if request.path == "/v1/completions":
            return 200, {"choices": [{"text": ask(request.json["prompt"])}]}
        return 404, {"detail": "Not Found"}

    return respond
