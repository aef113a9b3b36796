"""Every dialect, by the name that `route` takes."""

from . import anthropic, ollama, openai, tgi
from .dialects import Dialect

ROUTES: dict[str, Dialect] = {
    "chat": openai.Chat(),
    "messages": anthropic.Messages(),
    "ollama": ollama.Chat(),
    "completions": openai.Completions(),
    "ollama-raw": ollama.Generate(),
    "tgi": tgi.Generate(),
}

# Each is one way of asking, which the p-value pays for. A greeting picks which of its routes gets the questions.
WAYS = (("chat", "messages", "ollama"), ("completions", "ollama-raw"), ("tgi",))
