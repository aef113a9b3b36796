"""Reading prompts, replies and corpus text from users' records: Alpaca, ShareGPT, chat messages, API logs and others.

Every form becomes a list of turns, so all commands take the same forms, and agree on who said what.
"""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

from ..errors import EditMarkError, first_line, warn
from .display import escape_controls
from .files import PathLike, user_path
from .tables import DEBRIS, by_heading, read_user_file

Texts = Iterable[Any] | PathLike
"""A file, or strings and records."""

# Normalised field names, the likeliest first.
_PROMPT_FIELDS = ("prompt", "instruction", "question", "request", "query", "input", "user", "human")
_REPLY_FIELDS = ("reply", "response", "completion", "output", "answer", "generated text", "generation", "assistant")
_TEXT_FIELDS = ("text", "content", "value", "part", "body", "sentence", "document", "message")
_NESTED_FIELDS = ("message", "conversation", "chat message", "turn", "dialogue", "dialog", "chat", "choice", "content")
_SPEAKER_FIELDS = ("role", "from", "sender", "speaker")
_REPLY_LIKE = re.compile(r"repl(y|ie)|response|completion|output|answer|generat|predict")
_NOT_A_REPLY = re.compile(r"\b(id|at|by|time|date|token|reason|format|expected|reference|gold|correct)s?\b")
_ROLES = {
    **dict.fromkeys(("user", "human", "prompter", "customer", "me", "you"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "bot", "chatbot", "model", "ai", "agent"), "assistant"),
    **dict.fromkeys(("system", "developer"), "system"),
}
_HEADINGS = {*_PROMPT_FIELDS, *_REPLY_FIELDS, *_TEXT_FIELDS} - {"value", "part"}
_SURROGATE = re.compile("[\ud800-\udfff]")  # Half of an emoji, which JSON can hold and tokenizers refuse.
_CHUNK = re.compile(r".{1,2000}(?=\s|\Z)|.{1,2000}", re.S)
_CORPUS_BYTES = 64 << 20  # At least this much of a large corpus file is read, to allow for its other columns.


@dataclass(frozen=True, repr=False)
class Passage:
    """Text that a suspect wrote freely."""

    prompt: str
    text: str
    raw: bool = False  # Whether it goes straight on from the prompt, rather than replying to it in a chat.
    tokens: int = 0  # How many it cost, if the suspect says.
    # If the suspect shows its probabilities: their sum over the passage less the count, for each token by its bytes.
    # Adding this to a token's count takes out the noise of sampling.
    corrections: Mapping[bytes, float] = field(default_factory=dict, hash=False)


class Turn(NamedTuple):
    role: str | None  # "system", "user" or "assistant"; None for plain text; or else an unknown speaker or field.
    text: str


def _text_of(value: Any) -> str:
    """Return the text of a string, of a list of content parts, or of an object that holds either."""
    if isinstance(value, Mapping):
        fields = by_heading(value)
        return next((text for name in _TEXT_FIELDS if (text := _text_of(fields.get(name)))), "")
    if isinstance(value, list):
        return "\n".join(filter(None, map(_text_of, value)))
    return value if isinstance(value, str) else ""


def _speaker(fields: Mapping[str, Any]) -> str | None:
    """Return the role of a record that is one chat message. `author` and `type` count only if they name a role."""
    for name in (*_SPEAKER_FIELDS, "author", "type"):
        value = fields.get(name)
        value = value.get("role") if isinstance(value, Mapping) else value
        if isinstance(value, str) and value.strip():
            if (role := _ROLES.get(value.strip().casefold())) or name in _SPEAKER_FIELDS:
                return role or f"the speaker {value[:40]!r}"
    return None


def _reply_of(fields: Mapping[str, Any]) -> list[Turn] | None:
    """Return the turns in a record's reply field, or None if it has none. One of a vague name must hold words."""
    vague = [name for name in fields if _REPLY_LIKE.search(name) and not _NOT_A_REPLY.search(name)]
    for name in dict.fromkeys([*_REPLY_FIELDS, *vague]):
        turns = _turns_of(fields.get(name), "assistant")
        if any(role == "assistant" and (" " in text or (text and name in _REPLY_FIELDS)) for role, text in turns):
            return turns
    return [] if fields.keys() & {*_REPLY_FIELDS} else None


def _turns_of(record: Any, role: str | None = None) -> list[Turn]:
    """Return a record's turns in order. `role` is for text that names no speaker."""
    if isinstance(record, list):
        return [turn for item in record for turn in _turns_of(item, role)]
    if not isinstance(record, Mapping):
        return [Turn(role, record)] if isinstance(record, str) else []
    fields = by_heading(record)
    text = _text_of(record)
    prompt_field = next((name for name in _PROMPT_FIELDS if fields.get(name)), None)
    if (speaker := _speaker(fields)) and text and (speaker in _ROLES.values() or not prompt_field):
        return [Turn(speaker, text)]

    system = _turns_of(fields.get("system") or fields.get("system prompt") or None, "system")
    prompt = _turns_of(fields[prompt_field], "user") if prompt_field else []
    if prompt_field == "instruction" and _text_of(fields.get("input")).strip():  # Alpaca.
        prompt = [Turn("user", f"{_text_of(fields['instruction'])}\n\n{_text_of(fields['input'])}")]
    nested = [fields.get(name) for name in _NESTED_FIELDS if isinstance(fields.get(name), list | Mapping)]
    rest = _turns_of(nested, role) or ([Turn(role, text)] if fields.keys() & _HEADINGS or text else [])
    if (reply := _reply_of(fields)) is not None:  # Unnamed text beside a reply is its prompt.
        return system + (prompt or [Turn(turn.role or "user", turn.text) for turn in rest]) + reply
    if prompt:
        rest = [Turn(turn.role or "assistant", turn.text) for turn in rest]
    known = {*_PROMPT_FIELDS, *_TEXT_FIELDS, *_NESTED_FIELDS, *_SPEAKER_FIELDS, "system", "system prompt"}
    unknown = [Turn(f"the field {name!r}", _text_of(value)) for name, value in fields.items() if name not in known]
    return system + prompt + rest + [turn for turn in unknown if turn.text]


def assistant_text(turns: list[Any]) -> str:
    """Return the first thing that the model said in chat messages, an API's choices or a list of texts."""
    return next((text for role, text in _turns_of(turns, "assistant") if role == "assistant" and text), "")


def _conversations(records: Iterable[Any], what: str) -> Iterator[list[Turn]]:
    """Yield each record's turns."""
    if not isinstance(records, Iterable) or isinstance(records, Mapping):
        raise EditMarkError(f"The {what} must be a list of strings or of records, or a file.")
    try:
        yield from map(_turns_of, records)
    except RecursionError:
        raise EditMarkError(f"A record of the {what} is nested too deeply. Mend or remove it.") from None


def _named_records(path: PathLike, what: str, headings: str) -> Iterable[Any] | str:
    """Return a file's records, or its plain text. A table must say what its columns are."""
    file = read_user_file(path, f"{what} file", _HEADINGS)
    if file.records is None:
        return file.text
    if file.lacks_header:
        raise EditMarkError(f"Cannot tell which column of {path} to read. Give it a header, headed {headings}.")
    if len(" ".join(file.titles).split()) > 10:
        warn(f"The text above the header of {path} is taken as a title, and isn't read.")
    return file.records


def _tidy(text: str) -> str:
    """Undo what editors and terminals do to text: Unicode forms, no-break and zero-width spaces, and colours."""
    text = _SURROGATE.sub("", DEBRIS.sub("", text)).replace("\u200b", "").replace("\u00a0", " ")
    return unicodedata.normalize("NFC", text).strip()


def read_prompts(given: Texts) -> list[tuple[str, str | None]]:
    """Return each prompt with its system prompt. Plain text has one on each line. A conversation gives its first."""
    records = _named_records(given, "prompts", "'prompt'") if isinstance(given, str | os.PathLike) else given
    prompts = []
    system = None  # It may be a record of its own, before the user's.
    conversations = _conversations(records.split("\n") if isinstance(records, str) else records, "prompts")
    for number, turns in enumerate(conversations, 1):
        first = {turn.role: turn.text for turn in reversed(turns)}
        system = first.get("system", system)
        prompt = first.get("user", first.get(None))
        if prompt is None:
            if not first.keys() & {"system", "assistant"}:
                raise EditMarkError(
                    f'Prompt {number} has no text that can be asked. Give a string, {{"prompt": ...}} or chat messages.'
                )
            continue
        if _SURROGATE.search(f"{prompt}{system}"):
            raise EditMarkError(f"Prompt {number} is not valid Unicode. Mend or remove it.")
        if prompt := _tidy(prompt):
            prompts.append((prompt, _tidy(system or "") or None))
        system = None
    if not prompts:
        raise EditMarkError("There are no prompts. Give at least one, or leave `prompts` out.")
    return prompts


def read_passages(given: Texts) -> list[Passage]:
    """Return the text that a model wrote, with its prompts. Long replies are cut, so a test can stop inside one."""
    records = _named_records(given, "text", "'prompt' and 'reply'") if isinstance(given, str | os.PathLike) else given
    passages = []
    unattributed: Counter[str] = Counter()
    prompt = ""
    for turns in _conversations([records] if isinstance(records, str) else records, "text"):
        has_reply = any(turn.role == "assistant" and turn.text for turn in turns)
        for role, given_text in turns:
            text = "\n".join(line.rstrip() for line in _tidy(given_text).split("\n"))
            if role == "user":
                prompt = text
            elif role in ("assistant", None):
                prompt = prompt if role else ""
                for index, chunk in enumerate(_CHUNK.findall(text)):
                    passages.append(Passage("" if index else prompt, chunk, raw=index > 0 or not prompt))
            elif role != "system" and " " in text and not has_reply:
                unattributed[str(role)] += len(text)
        prompt = prompt if len(turns) == 1 and turns[0].role == "user" else ""
    # Scoring a human's words in place of the model's would clear the suspect.
    for source, size in unattributed.most_common(1):
        if size > sum(len(passage.text) for passage in passages) and "'tool'" not in source:
            raise EditMarkError(
                f"Cannot tell whether {escape_controls(source)} is the suspect. "
                'Name its text "reply" and yours "prompt", or use the roles "assistant" and "user".'
            )
    if not passages:
        raise EditMarkError('The text holds no reply. Give plain text, or records with a "prompt" and a "reply".')
    return passages


def _corpus_records(corpus: Any, characters: int) -> Any:
    """Return the records of a file, a data set's name or a `datasets` object. Plain text has one on each line."""
    if isinstance(corpus, str | os.PathLike):
        path = user_path(corpus)
        is_file_name = path.suffix.lower() in (".txt", ".md", ".json", ".jsonl", ".csv", ".tsv", ".parquet")
        if not os.path.isdir(path) and (os.path.exists(path) or is_file_name):
            file = read_user_file(path, "corpus file", _HEADINGS, limit=max(_CORPUS_BYTES, 8 * characters))
            if file.records is None:
                return file.text.split("\n")
            if file.lacks_header:  # The text is then each row's longest cell.
                return (max(row, key=len) for row in file.records)
            return file.records
        from datasets import load_dataset

        try:
            corpus = load_dataset(os.fspath(corpus), streaming=True)
        except Exception as error:  # `datasets` has no one base error.
            raise EditMarkError(
                f"The corpus {os.fspath(corpus)!r} is not a file, nor a data set that loads: {first_line(error)}. "
                "Check the name, or save the text to a file."
            ) from error
    if isinstance(corpus, Mapping) and corpus:  # Splits, or columns.
        corpus = corpus[next((name for name in ("train", "text") if name in corpus), next(iter(corpus)))]
    if not isinstance(corpus, Iterable):
        raise EditMarkError("The corpus must be a list of texts, a file, a `datasets` object or a data set's name.")
    return corpus


def read_corpus_text(corpus: Any, characters: int) -> str:
    """Return about the first `characters` of a corpus, without blank lines, however large it is."""
    rows = islice(_corpus_records(corpus, characters), characters)
    records = (row["text"] if isinstance(row, Mapping) and isinstance(row.get("text"), str) else row for row in rows)
    lines: list[str] = []
    for turns in _conversations(records, "corpus"):
        # Text in a field of unknown name counts only if there is no other, and an id never does.
        known = [turn for turn in turns if turn.text and not str(turn.role).startswith("the field")]
        others = [turn for turn in turns if not _NOT_A_REPLY.search(str(turn.role))]
        text = "\n".join(turn.text for turn in known or others)
        new_lines = [line.strip() for line in _SURROGATE.sub("", text[:characters]).splitlines() if line.strip()]
        lines += new_lines
        characters -= len("\n".join(new_lines))
        if characters <= 0:
            break
    if not lines:
        raise EditMarkError('The corpus holds no text. Give strings or a "text" column, or leave it out.')
    return "\n".join(lines)
