"""The options for asking a server, and for getting prose from a suspect. The command's flags derive from them."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

from ..config import option, require_int
from ..io.files import PathLike
from ..io.progress import Progress, bars

REPLY_TOKENS = 192
MAX_MODELS = 16


@dataclass(frozen=True, repr=False, kw_only=True)
class ServerOptions:
    model: str | None = option(None, f"The one model to ask. By default each that is listed, up to {MAX_MODELS}.")
    api_key: str | None = option(None, "The server's API key. No other credential is sent.", envvar="EDITMARK_API_KEY")
    route: str | None = option(None, "Use only this API: chat, messages, ollama, completions, ollama-raw or tgi.")
    timeout: float = option(60.0, "How long to wait for one request.", metavar="SECONDS")
    retries: int = option(3, "How often to retry a request that failed.")
    max_tokens: int | None = option(None, "The longest reply to ask for. One that is cut short is asked for again.")
    hosted: bool = option(False, "Ask the repo's hosted inference, and download nothing.")
    provider: str | None = option(None, "The inference provider for --hosted.")

    @property
    def asks_the_hub(self) -> bool:
        """Whether a repo is asked through its hosted inference."""
        return bool(self.hosted or self.provider)


BUDGET = 50_000
MAX_BUDGET = 1_000_000


@dataclass(frozen=True, repr=False, kw_only=True)
class ProseOptions:
    budget: int | None = option(None, f"The most tokens that the suspect is to write. By default, {BUDGET:,}.")
    prompts: Iterable[str] | PathLike | None = option(
        None, "A file of your own prompts: text, JSON, JSON Lines or CSV.", metavar="PATH"
    )
    transcript: PathLike | None = option(
        None, "Where to save the text, and to resume from. By default, in the key store.", metavar="PATH"
    )
    progress: Progress | None = bars

    def __post_init__(self) -> None:
        if self.budget is not None:
            require_int("budget", self.budget, 1, MAX_BUDGET)

    @property
    def given(self) -> list[str]:
        """The names of the options that were set."""
        return [one.name for one in fields(self) if "help" in one.metadata and getattr(self, one.name) is not None]
