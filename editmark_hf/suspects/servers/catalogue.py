"""Which models a server lists."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from ...errors import EditMarkError
from . import ollama
from .route import Send
from .routes import ROUTES

_NOT_A_WRITER = re.compile(r"embed|rerank|whisper|\btts\b|dall-e|moderation", re.I)


@dataclass(frozen=True, repr=False)
class Catalogue:
    roots: dict[str, str] = field(default_factory=dict)  # By each model's name: what it is an alias of, or itself.
    base: str | None = None  # The API's root, where the list showed it.
    failure: str = ""

    def stands_in(self, asked: str, answered: str | None) -> bool:
        """Whether another listed model answered for the one that was named. An unlisted name may be any alias."""
        if answered not in self.roots or asked in (answered, answered.removesuffix(":latest")):
            return False
        return self.roots[answered] != self.roots.get(asked)


def may_write(model: str) -> bool:
    return not _NOT_A_WRITER.search(model)


def fetch(send: Send, bases: Sequence[str], api_key: str | None) -> Catalogue:
    try:
        for base in bases:
            response = send(base + "/models", None, {})
            if response.status in (400, 401, 403):
                response = send(base + "/models", None, ROUTES["messages"].headers(api_key))
            with suppress(KeyError, TypeError, AttributeError):
                listed = response.json()["data"]
                return Catalogue({str(one["id"]): str(one.get("root") or one["id"]) for one in listed}, base)
        with suppress(KeyError, TypeError):
            listed = send(ollama.root(bases) + "/api/tags", None, {}).json()["models"]
            return Catalogue({str(one["name"]): str(one["name"]) for one in listed})
    except EditMarkError as error:  # Only asking shows whether the other routes fail too.
        return Catalogue(failure=str(error))
    return Catalogue()
