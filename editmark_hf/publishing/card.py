"""The model card: the owner's own text and metadata, and our section inside it."""

import math
import re
from contextlib import suppress
from pathlib import Path

import yaml
from huggingface_hub import ModelCard

from ..errors import EditMarkError, first_line
from ..io.text import read_text

FILE = "README.md"
_HEADER = re.compile(r"\s*---\n(.*?)^---[ \t]*$", re.S | re.M)
_SECTION = re.compile(r"\n*<!-- editmark:start -->.*?<!-- editmark:end -->\n?", re.S)


def read(path: Path) -> str:
    """Read a card. One in UTF-8 keeps its line endings, so that what we don't add goes up byte for byte."""
    text = read_text(path, "card")
    return text.replace("\n", "\r\n") if path.read_bytes() == text.replace("\n", "\r\n").encode() else text


def _insert_tags(header: str, tags: list[str]) -> str:
    """Add tags to a YAML header by editing its text, so that comments and all else stay as they are."""
    quoted = [
        yaml.safe_dump([tag], default_flow_style=True, allow_unicode=True, width=math.inf).strip()[1:-1] for tag in tags
    ]
    root = yaml.compose(header, yaml.SafeLoader)
    node = next((value for key, value in (root.value if root else ()) if key.value == "tags"), None)
    if node is None:
        return header + "tags:\n" + "".join(f"- {tag}\n" for tag in quoted)
    if not isinstance(node, yaml.SequenceNode) or not node.value:
        return f"{header[: node.start_mark.index].rstrip(' ')} [{', '.join(quoted)}]{header[node.end_mark.index :]}"
    end = node.value[-1].end_mark.index
    if node.flow_style:
        return header[:end] + "".join(f", {tag}" for tag in quoted) + header[end:]
    end = header.index("\n", end - 1) + 1
    return header[:end] + "".join(f"{' ' * node.start_mark.column}- {tag}\n" for tag in quoted) + header[end:]


def _with_tags(text: str, tags: list[str]) -> str:
    """Add tags to a card's metadata, and check that nothing else in it has changed its meaning."""
    found = _HEADER.match(text)
    if not found:
        return _with_tags(f"---\n---\n{text}", tags)
    with suppress(yaml.YAMLError, TypeError, ValueError, AttributeError):
        before = yaml.safe_load(found[1]) or {}
        present = before.get("tags") or []
        new = [tag for tag in dict.fromkeys(tags) if tag not in present]
        header = _insert_tags(found[1], new) if new else found[1]
        if repr(yaml.safe_load(header)) == repr(before | {"tags": [*present, *new]}):
            return text[: found.start(1)] + header + text[found.end(1) :]
    raise EditMarkError(
        "`tags` can't be added to this card's metadata without changing it. Add them to the card yourself."
    )


def without_section(card: bytes) -> bytes:
    """Return a card's bytes without our section, which speaks of the weights that it was published with."""
    return re.sub(rb"(\r?\n)?<!-- editmark:start -->.*?<!-- editmark:end -->(\r?\n)?", b"", card, flags=re.S)


def new_card(repo_id: str, adapter_base: str | None = None) -> str:
    """Return a card with only a title and metadata. `adapter_base` is empty for an adapter whose base is in no repo."""
    metadata = {"library_name": "transformers" if adapter_base is None else "peft", "pipeline_tag": "text-generation"}
    if adapter_base:
        metadata["base_model"] = adapter_base
    return f"---\n{yaml.safe_dump(metadata, sort_keys=False)}---\n\n# {repo_id.rpartition('/')[2]}\n"


def compose(text: str, section: str | None, tags: list[str] | None = None) -> str:
    """Put `section` where an earlier one stood, or at the end. None removes it. The rest stays letter for letter."""
    if "\r\n" in text:
        return compose(text.replace("\r\n", "\n"), section, tags).replace("\n", "\r\n")
    try:
        ModelCard(text, ignore_metadata_errors=True)
    except TypeError:
        raise EditMarkError(
            "The card's `tags`, or another list in its metadata, is no list. Mend its header."
        ) from None
    except (yaml.YAMLError, ValueError) as error:
        raise EditMarkError(f"The card's metadata isn't valid YAML: {first_line(error)}. Mend its header.") from None
    if tags:
        text = _with_tags(text, [tags] if isinstance(tags, str) else tags)
    before, *after = _SECTION.split(text)
    if section is None and not after:
        return text
    return before.rstrip("\n") + "\n" + (f"\n{section}" if section else "") + "".join(after)
