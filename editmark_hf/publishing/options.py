"""How to publish."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..config import option


@dataclass(frozen=True, repr=False, kw_only=True)
class PublishOptions:
    private: bool | None = option(
        None, "A new repo's visibility. By default it is public, as on the Hub.", spelling="--private/--public"
    )
    revision: str | None = option(None, "The branch to commit to.")
    commit_message: str | None = option(None, "The commit's summary.")
    commit_description: str | None = None
    create_pr: bool = option(False, "Open a pull request.")
    tags: list[str] | None = None
    card: str | None = None  # Its text.
    include: Sequence[str] = ()  # Files to send that would otherwise stay behind.
    exclude: Sequence[str] = ()  # Files to leave behind.
    disclose: bool = option(True, "Publish nothing that shows that there is a mark.")
    timestamp: str | None = option(
        None, "Register the release first, with the RFC 3161 authority at this URL.", metavar="URL"
    )
    owner: str | None = option(None, "Your name, for that registration.", metavar="NAME")
    base: str | None = None  # An adapter's, if not the one that it names.
    allow_message: bool = option(False, "Publish files that hold the mark's message, as a licence may hold your name.")
    dry_run: bool = option(False, "Run every check, show what would be published, and send nothing.")
    token: str | bool | None = option(None, "A Hugging Face token. By default, the one you logged in with.")
