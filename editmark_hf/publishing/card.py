"""The model card: the owner's own text and metadata, and our section inside it."""

import re
from pathlib import Path

from huggingface_hub import ModelCard
from yaml import YAMLError

from ..errors import EditMarkError, first_line
from ..io.text import read_text

FILE = "README.md"
_SECTION = re.compile(r"\n*<!-- editmark:start -->.*?<!-- editmark:end -->\n?", re.S)


def read(path: Path) -> str:
    """Read a card. One in UTF-8 keeps its line endings, so that what we don't add goes up byte for byte."""
    text = read_text(path, "card")
    return text.replace("\n", "\r\n") if path.read_bytes() == text.replace("\n", "\r\n").encode() else text


def compose(existing: str | None, repo_id: str, section: str | None, tags: list[str] | None = None) -> str:
    """Put `section` where an earlier one stood, or at the end. None removes it. The rest stays letter for letter."""
    if existing and "\r\n" in existing:
        return compose(existing.replace("\r\n", "\n"), repo_id, section, tags).replace("\n", "\r\n")
    metadata = "---\nlibrary_name: transformers\npipeline_tag: text-generation\n---\n"
    text = existing or f"{metadata}\n# {repo_id.rpartition('/')[2]}\n"
    try:
        card = ModelCard(text, ignore_metadata_errors=True)
    except TypeError:
        raise EditMarkError(
            "The card's `tags`, or another list in its metadata, is no list. Mend its header."
        ) from None
    except (YAMLError, ValueError) as error:
        raise EditMarkError(f"The card's metadata isn't valid YAML: {first_line(error)}. Mend its header.") from None
    if tags:
        card.data["tags"] = list(dict.fromkeys([*(card.data.get("tags") or []), *tags]))
        text = str(card)
    before, *after = _SECTION.split(text)
    if section is None and not after:
        return text
    return before.rstrip("\n") + "\n" + (f"\n{section}" if section else "") + "".join(after)
