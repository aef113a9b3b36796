"""Everything that differs between the versions of transformers, huggingface_hub, peft and others that we support."""

from importlib import import_module, metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from huggingface_hub.errors import HfHubHTTPError
from packaging.version import Version

from .errors import EditMarkError

hub_httpx: Any = import_module(HfHubHTTPError.__mro__[1].__module__.partition(".")[0])
"""The library whose errors huggingface_hub raises: `httpx` before its version 2, and `httpx2` since."""


def declare_gguf_version() -> None:
    """Let transformers learn the gguf package's version. On Python 3.10 it can't, and then loads no GGUF file."""
    vars(import_module("gguf")).setdefault("__version__", metadata.version("gguf"))


def gguf_arguments() -> dict[str, Any]:
    """Return the arguments with which `from_pretrained` dequantises a GGUF file. Older versions always do."""
    import transformers

    if hasattr(transformers, "GgufConfig"):
        return {"quantization_config": transformers.GgufConfig(dequantize=True)}
    return {}


def add_bos_as_gguf_says(tokenizer: Any, path: Path) -> None:
    """Make a GGUF file's tokenizer add a BOS when llama.cpp would. Before 5.23, transformers never adds one."""
    if Version(import_module("transformers").__version__).release < (5, 23):
        fields = import_module("gguf").GGUFReader(path).fields
        flag = fields.get("tokenizer.ggml.add_bos_token")
        kind = fields["tokenizer.ggml.model"].contents()
        tokenizer.add_bos_token = bool(flag.contents()) if flag else kind == "llama"


def peft_problem() -> str | None:
    """Say why the installed peft can't be used, with the remedy, or return None if it can.

    Each release of transformers needs a newer peft, and pip doesn't enforce that.
    """
    from transformers.integrations.peft import MIN_PEFT_VERSION

    remedy = f'Run `pip install "peft>={MIN_PEFT_VERSION}"`'
    try:
        installed = metadata.version("peft")
    except metadata.PackageNotFoundError:
        return f"The peft package is not installed. {remedy}."
    if Version(Version(installed).base_version) < Version(MIN_PEFT_VERSION):
        return f"peft {installed} is too old for transformers {metadata.version('transformers')}. {remedy}."
    return None


def require_sound_timestamp_checks() -> None:
    """Refuse an rfc3161-client before 1.0.9, which trusts any root that a token carries, even a forger's."""
    if Version(installed := metadata.version("rfc3161-client")) < Version("1.0.9"):
        raise EditMarkError(
            f'rfc3161-client {installed} accepts forged tokens. Run `pip install "rfc3161-client>=1.0.9"`.'
        )


def unused_adapter_tensors(report: Any, config: Any) -> list[str]:
    """Return the tensors that `load_adapter` didn't use. peft 0.19 also lists a learnt prompt, which it does load."""
    return [name for name in report.unexpected_keys if not (config.is_prompt_learning and name == "prompt_embeddings")]


def require_package(package: str, what: str) -> None:
    """Raise an error unless an optional package is installed. `what` names the format that needs it."""
    if find_spec(package) is None:
        raise EditMarkError(f"Reading {what} needs the {package} package. Run `pip install {package}`.")
