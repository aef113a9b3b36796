"""Everything that differs between the versions of transformers, huggingface_hub and peft that we support."""

from importlib import import_module, metadata
from typing import Any

from huggingface_hub.errors import HfHubHTTPError
from packaging.version import Version

hub_httpx: Any = import_module(HfHubHTTPError.__mro__[1].__module__.partition(".")[0])
"""The library whose errors huggingface_hub raises: `httpx` before its version 2, and `httpx2` since."""


def gguf_arguments() -> dict[str, Any]:
    """Return the arguments with which `from_pretrained` dequantises a GGUF file. Older versions always do."""
    import transformers

    if hasattr(transformers, "GgufConfig"):
        return {"quantization_config": transformers.GgufConfig(dequantize=True)}
    return {}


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
