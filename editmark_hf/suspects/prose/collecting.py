"""Prompting a suspect for free text, within a budget of tokens."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import cycle, islice

from ...errors import EditMarkError
from ...io.records import Passage
from ...seal.text_rows import TextRows
from ..base import Suspect, UnsupportedEvidenceError
from ..parsing.attempts import is_outage_notice
from ..parsing.thoughts import MAX_REPLY_CHARS
from .default_prompts import default_prompts
from .transcript import Transcript

_SPARE = 1.1  # A last, small batch takes a model almost as long as a full one.
_FRESH = 0.85  # With a smaller share of unrepeated tokens, passages are halved: a model loops late in each.
_NEGLIGIBLE = 0.02  # Of the budget. So little isn't worth another batch.


def _remaining_prompts(own: Sequence[str] | None, done: Sequence[Passage]) -> Iterator[str]:
    """Yield the user's prompts in a cycle, or else the default ones, less those that the transcript has."""
    asked = Counter(passage.prompt.strip() for passage in done)
    for prompt in cycle(own) if own else default_prompts():
        asked[prompt] -= 1
        if asked[prompt] < 0:
            yield prompt


def collect_passages(
    suspect: Suspect,
    mode: str,
    transcript: Transcript,
    own: Sequence[str] | None,
    rows: TextRows,
    checkpoints: Sequence[int],
    whole: bool,
) -> Iterator[Passage | EditMarkError]:
    """Yield the transcript's passages, and then new ones, which are saved to it.

    The last of `checkpoints` is the budget. Unless the `whole` of it is wanted, a negligible rest is left.

    Nothing is asked until it is needed, and little beyond the next checkpoint. The caller adds each passage to `rows`,
    and stops at an error.
    """
    spent = sum(map(rows.cost, transcript.passages))
    budget = checkpoints[-1]
    prompts = _remaining_prompts(own, transcript.passages)
    yield from list(transcript.passages)
    while budget - spent > (0 if whole else _NEGLIGIBLE * budget):
        looping = rows.fresh < _FRESH * rows.read
        limit = min(max(1, suspect.passage_tokens // (2 if looping else 1)), budget - spent)
        wanted = next(checkpoint for checkpoint in checkpoints if checkpoint > spent) - spent
        usual = min(limit, spent / len(transcript.passages)) if transcript.passages else limit
        count = min(suspect.batch_size, math.ceil(_SPARE * wanted / usual), (budget - spent) // limit)
        try:
            results = suspect.write(list(islice(prompts, count)), mode, limit)
        except UnsupportedEvidenceError:
            raise
        except EditMarkError as error:
            results = [error]
        new = [replace(one, text=one.text[:MAX_REPLY_CHARS]) for one in results if isinstance(one, Passage)]
        if not suspect.local:
            new = [replace(one, text="", corrections={}) if is_outage_notice(one.text) else one for one in new]
        transcript.add(new)
        spent += sum(map(rows.cost, new))
        yield from new
        yield from (one for one in results if isinstance(one, EditMarkError))
