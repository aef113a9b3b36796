"""Looking for secrets in bytes that are about to leave the machine, or to go into a copy of a model."""

import base64
import html
import json
import os
import re
from collections.abc import Collection

from ..buyers.questions import BuyerQuestions
from ..errors import EditMarkError
from ..scheme import store
from ..scheme.exhibit import Exhibit
from ..scheme.key import WatermarkKey, patterns_of, secret_of

# Files that list every layer and word, so that those don't count in them.
GENERATED = re.compile(
    r"(config|tokenizer|vocab|merges|tokens|template|index)[\w.]*\.(json|txt|jinja|model)$|\.safetensors$"
)
MESSAGE = "the watermark's message"
# As `_squeezed` leaves them.
_OUR_FILES = {
    "an editmark key, patch or ledger": {
        b"format:editmark-key",
        b"format:editmark-patch",
        b"format:editmark-ledger",
        b"patch_sha256",
    },
    "an editmark note": {b"marked_at:20"},
    "an evidence report": {b"<title>watermarkevidence</title>", b"check_p_value", b"thekeysanswer"},
}
_CREDENTIAL = re.compile(
    rb"hf_(?=[a-zA-Z]{0,33}[a-z])(?=[a-zA-Z]{0,33}[A-Z])[a-zA-Z]{34}(?![a-zA-Z])"
    rb"|-----BEGIN [A-Z ]{0,20}PRIVATE KEY-----\s+\w"
)


def _squeezed(data: bytes) -> bytes:
    """Drop what encodings, quoting and line wrapping add: NUL bytes as in UTF-16, quotes, escapes and white space."""
    return data.translate(None, b"\0 \t\r\n\"'\\").lower()


def _spellings(text: str) -> set[bytes]:
    """Return the forms in which a text may be stored: as it is, and escaped for JSON or HTML."""
    forms = (
        text,
        json.dumps(text)[1:-1],
        html.escape(text).replace("&#x27;", "&#39;").replace("&quot;", "&#34;"),
    )
    return {_squeezed(form.encode(errors="replace")) for form in forms}


def _secret_forms(key: WatermarkKey) -> set[bytes]:
    secret = secret_of(key).value
    return {_squeezed(form) for form in (secret, secret.hex().encode(), base64.b64encode(secret)[:40])}


def _seeds(key: WatermarkKey) -> set[bytes]:
    patterns = patterns_of(key)
    return {patterns.first.seed, *patterns.part_seeds, patterns.bias_seed}


def _question_forms(key: WatermarkKey, *, buyers: bool) -> set[bytes]:
    questions = key.questions() + (BuyerQuestions(key).questions if buyers and key.scheme == "masked" else [])
    return {form for question in questions for form in _spellings(question.prompt)}


class LeakScanner:
    """Finds credentials, our own private files, and the secret, seeds and questions of any key in the store.

    Of the key in use, it also finds the answers, the path, and the edited layer's name. Any exhibit is a secret too,
    but for those that are being `shown`.
    """

    def __init__(self, given: store.KeyLike | None, shown: Collection[Exhibit] = ()) -> None:
        key = None if given is None else store.resolve_key(given)
        keys = {*store.stored_keys(), *([key] if key else [])}
        seeds = {seed for one in keys for seed in _seeds(one)} - {exhibit.seed for exhibit in shown}
        self._needles = {
            "a key's secret": {form for one in keys for form in _secret_forms(one)},
            "an exhibit": set() if shown else {b"format:editmark-exhibit"},
            "a seal's seed": {seed.hex().encode() for seed in seeds},
            **_OUR_FILES,
            "a secret question": {form for one in keys for form in _question_forms(one, buyers=one == key)},
        }
        self._answers: list[re.Pattern[bytes]] = []
        self._layers: set[bytes] = set()
        if key:
            paths = {store.key_path(key).name}
            if isinstance(given, str | os.PathLike) and os.path.isfile(given):
                paths.add(os.path.abspath(given))
            self._needles["the key's path"] = {form for path in paths for form in _spellings(path)}
            lists = (r"\D{1,6}".join(map(str, question.answer)) for question in key.questions() if question.count > 3)
            self._answers = [re.compile(rf"{numbers}(?!\d)".encode()) for numbers in lists]
            # From the stack's name on: what precedes it differs from class to class.
            self._layers = {re.sub(r"^.*?\.(?=\w+\.\d+\.)", "", mark.layer).encode() for mark in store.load_notes(key)}

    def secret_in(self, data: bytes, *, generated: bool = False) -> str | None:
        """Say what secret the data holds, if any. In a `generated` file, a layer's name is none."""
        squeezed = _squeezed(data)
        plain = data.replace(b"\0", b"")
        for what, needles in self._needles.items():
            if any(needle in squeezed for needle in needles):
                return what
        if any(answer.search(plain) for answer in self._answers):
            return "a secret answer"
        if not generated and any(layer in plain for layer in self._layers):
            return "the edited layer's name"
        return "an access token or a private key" if _CREDENTIAL.search(plain) else None


class PublicLeakScanner(LeakScanner):
    """Also finds the watermark's message, which a copy for the owner or a buyer may hold."""

    def __init__(self, given: store.KeyLike, repo_id: str, allow_message: bool) -> None:
        super().__init__(given)
        message = store.resolve_key(given).message
        # A message that is part of the repo's name is public by the owner's choice.
        self._message = b"" if allow_message or message.lower() in repo_id.encode().lower() else message

    def _holds_message(self, data: bytes, generated: bool) -> bool:
        """Say whether the data holds the watermark's message as a whole word, in any usual encoding."""
        # Any short string turns up by chance in a vocabulary or a config, and a very short one anywhere.
        if len(self._message) < (12 if generated else 3):
            return False
        text = self._message.decode(errors="replace")
        forms = {self._message, json.dumps(text)[1:-1].encode(), text.encode("utf-16-le"), self._message.hex().encode()}
        patterns = (re.escape(form.replace(b"\0", b"") or form) for form in forms)
        return any(re.search(rb"(?<![A-Za-z0-9])" + pattern + rb"(?![A-Za-z0-9])", data) for pattern in patterns)

    def secret_in(self, data: bytes, *, generated: bool = False) -> str | None:
        found = super().secret_in(data, generated=generated)
        return found or (MESSAGE if self._holds_message(data.replace(b"\0", b""), generated) else None)

    def check(self, where: str, text: str) -> None:
        """Raise if a text that would be published holds a secret."""
        if found := self.secret_in(text.encode(errors="replace")):
            raise leak_error(where, found)


def leak_error(where: str, secret: str) -> EditMarkError:
    remedy = (
        "If that is no secret, as your name isn't, add `allow_message`"
        if secret == MESSAGE
        else "Take it out, and run again"
    )
    return EditMarkError(f"Nothing was published: {where} holds {secret}. {remedy}.")
