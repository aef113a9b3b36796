"""Where a model's files are, and how they may be loaded."""

import re
from dataclasses import KW_ONLY, dataclass, field
from pathlib import PureWindowsPath
from typing import Any

from ..config import option
from ..errors import EditMarkError
from ..io.files import PathLike
from ..io.retry import RateLimitGate


def stays_inside(name: str) -> bool:
    """Say whether a relative path stays inside its folder, on any platform."""
    return not PureWindowsPath(name).anchor and ".." not in re.split(r"[/\\]", name)


@dataclass(frozen=True, repr=False)
class Source:
    name: PathLike  # A repo, a folder or a GGUF file.
    _: KW_ONLY
    revision: str | None = option(None, "A branch, tag or commit.")
    subfolder: str | None = option(None, "The folder inside the suspect that holds the model.")
    gguf_file: str | None = option(None, "Which GGUF file or Ollama blob, if there are several.")
    weights_file: str | None = option(None, "Judge only the model whose weights are in this file or index.")
    base: PathLike | None = option(None, "The model under a PEFT adapter.", metavar="MODEL")
    token: str | bool | None = option(None, "A Hugging Face token, sent only to Hugging Face.")
    trust_remote_code: bool = option(False, "Run the suspect's own code here.")
    allow_pickle: bool = option(False, "Read .bin weights, tensors only.")
    device: str | None = option(None, "Such as cpu or cuda:0.")
    own: bool = False  # The user's own model, to be written again. Missing weights are errors.
    remote: bool = False  # Never take `name` for a local path.
    quick: bool = False  # It is one of a scan's many repos, so every Hub request that can be spared is.
    gate: RateLimitGate = field(default_factory=RateLimitGate, compare=False)
    adapted: tuple[str, ...] = ()  # If it is an adapter's base, the names of the adapter's tensors.
    tokenizer: Any = field(default=None, compare=False)  # Used if the files hold no tokenizer.

    def __post_init__(self) -> None:
        for name in ("revision", "subfolder", "gguf_file", "weights_file"):
            if not stays_inside(str(getattr(self, name) or "")):
                raise EditMarkError(
                    f"`{name}` leads outside {self.name}. Give a path without `..`, or name the other model itself."
                )
        if self.gguf_file and self.weights_file:
            raise EditMarkError("`gguf_file` and `weights_file` each name the one model to read. Give one of them.")
