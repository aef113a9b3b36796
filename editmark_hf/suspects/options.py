"""How to ask a server."""

from dataclasses import dataclass

from ..config import option

REPLY_TOKENS = 192
MAX_MODELS = 16


@dataclass(frozen=True, repr=False, kw_only=True)
class ServerOptions:
    model: str | None = option(None, f"The one model to ask. By default each that is listed, up to {MAX_MODELS}.")
    api_key: str | None = option(None, "The only credential sent.", envvar="EDITMARK_API_KEY")
    route: str | None = option(None, "chat, messages, ollama, completions, ollama-raw or tgi.")
    timeout: float = option(60.0, "Seconds for one request.")
    retries: int = option(3, "Further tries after a passing failure.")
    max_tokens: int | None = option(None, "The longest reply to ask for at first.")
    hosted: bool = option(False, "Ask the repo's hosted inference, and download nothing.")
    provider: str | None = option(None, "Which inference provider.")

    @property
    def asks_the_hub(self) -> bool:
        """Whether a repo is asked through its hosted inference."""
        return bool(self.hosted or self.provider)
