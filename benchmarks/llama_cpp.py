"""A SmolLM2 model as llama.cpp's users run it: quantised by `llama-quantize`, behind `llama-server`."""

import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx2 as httpx

from tests.support import ggufs


@contextmanager
def quantised(model, tokenizer, kind):
    """Yields the GGUF file."""
    with tempfile.TemporaryDirectory() as folder:
        whole, small = Path(folder, "whole.gguf"), Path(folder, "small.gguf")
        ggufs.write(model, tokenizer, whole)
        subprocess.run(["llama-quantize", whole, small, kind], check=True, capture_output=True)
        yield small


@contextmanager
def served(model, tokenizer, kind):
    """Yields the server's base URL."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    with quantised(model, tokenizer, kind) as small:
        command = ["llama-server", "--model", small, "--host", "127.0.0.1", "--port", port, "--log-disable"]
        with subprocess.Popen(command) as server:
            try:
                while server.poll() is None:
                    with suppress(httpx.HTTPError):
                        if httpx.get(f"http://127.0.0.1:{port}/health").is_success:
                            break
                    time.sleep(0.3)
                yield f"http://127.0.0.1:{port}/v1"
            finally:
                server.terminate()
