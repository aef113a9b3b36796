"""An RFC 3161 timestamp authority on loopback, made of `openssl ts`. It is for trying things: nobody else trusts it."""

import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

CONFIG = """
[req]
distinguished_name = name
[name]
[root]
basicConstraints = critical, CA:true
keyUsage = critical, keyCertSign
[signer]
extendedKeyUsage = critical, timeStamping
[tsa]
default_tsa = authority
[authority]
serial = serial
signer_cert = signer.pem
signer_key = signer.key
certs = root.pem
signer_digest = sha256
digests = sha256
default_policy = 1.2.3.4.1
ess_cert_id_alg = sha256
"""
NEW_KEY = "-config openssl.cnf -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"


class Authority:
    """Its certificates lie in a folder. `root` is the one that a checker would have to trust."""

    def __init__(self, folder: Path, config: str = CONFIG) -> None:
        folder.mkdir(parents=True)
        (folder / "openssl.cnf").write_text(config)
        self.folder = folder
        self.root = folder / "root.pem"
        self.openssl(f"req -x509 {NEW_KEY} -extensions root -subj /CN=Example-Root -keyout root.key -out root.pem")
        self.openssl(f"req {NEW_KEY} -subj /CN=Example-Timestamps -keyout signer.key -out signer.csr")
        signed = "-CA root.pem -CAkey root.key -set_serial 2 -extfile openssl.cnf -extensions signer"
        self.openssl(f"x509 -req -in signer.csr {signed} -out signer.pem")

    def openssl(self, arguments: str) -> bytes:
        return subprocess.run(["openssl", *arguments.split()], cwd=self.folder, capture_output=True, check=True).stdout

    def reply(self, query: bytes) -> bytes:
        (self.folder / "query.tsq").write_bytes(query)
        return self.openssl("ts -reply -config openssl.cnf -queryfile query.tsq")

    @contextmanager
    def serving(self) -> Iterator[str]:
        """Yield its URL."""
        reply = self.reply

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                response = reply(self.rfile.read(int(self.headers["Content-Length"])))
                self.send_response(200)
                self.send_header("Content-Type", "application/timestamp-reply")
                self.end_headers()
                self.wfile.write(response)

            def log_message(self, *arguments: object) -> None:
                pass

        with HTTPServer(("127.0.0.1", 0), Handler) as server:
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
            try:
                yield f"http://127.0.0.1:{server.server_port}"
            finally:
                server.shutdown()
