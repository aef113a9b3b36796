"""Having a suspect write, within a budget of tokens. What it wrote in an earlier run comes first."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import cycle, islice

from ...errors import EditMarkError
from ...io.records import _PROMPTS, Passage, Texts, _clean, _field, _listed
from ...seal.text_rows import TextRows
from ..base import Suspect, UnsupportedEvidenceError
from ..parsing.thoughts import MAX_REPLY_CHARS
from .default_prompts import default_prompts
from .transcript import Transcript

_SPARE = 1.1  # A last, small batch takes a model almost as long as a full one.
_FRESH = 0.85  # With a smaller share of new tokens, passages are halved: a model that loops does so late in each.
_NEGLIGIBLE = 0.02  # Of the budget. So little isn't worth another batch.


def _remaining_prompts(own: Sequence[str] | None, done: Sequence[Passage]) -> Iterator[str]:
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
    looks: Sequence[int],
) -> Iterator[Passage | EditMarkError]:
    """Nothing is asked until it is needed, and little beyond the next look. The last look is the budget.

    The caller adds each passage to `rows`, and stops at an error.
    """
    spent, budget, prompts = (
        sum(map(rows.cost, transcript.passages)),
        looks[-1],
        _remaining_prompts(own, transcript.passages),
    )
    yield from list(transcript.passages)
    while budget - spent > _NEGLIGIBLE * budget:
        looping = rows.fresh < _FRESH * rows.read
        limit = min(max(1, suspect.passage_tokens // (1 + looping)), budget - spent)
        wanted = next(look for look in looks if look > spent) - spent
        usual = min(limit, spent / len(transcript.passages)) if transcript.passages else limit
        count = min(suspect.batch_size, math.ceil(_SPARE * wanted / usual), (budget - spent) // limit)
        try:
            said = suspect.write(list(islice(prompts, count)), mode, limit)
        except UnsupportedEvidenceError:
            raise
        except EditMarkError as error:
            said = [error]
        new = [replace(one, text=one.text[:MAX_REPLY_CHARS]) for one in said if isinstance(one, Passage)]
        transcript.add(new)
        spent += sum(map(rows.cost, new))
        yield from new
        yield from (one for one in said if isinstance(one, EditMarkError))


def read_prose_prompts(given: Texts) -> list[str]:
    records = _listed(given, "prompts")
    found = []
    for record in records.split("\n") if isinstance(records, str) else records:
        prompt = _field(record, (*_PROMPTS, "text")) if isinstance(record, Mapping) else record
        if not isinstance(prompt, str):
            raise EditMarkError("One of the prompts is not text. Give strings, or records with a `prompt`.")
        found.append(_clean(prompt))
    if not any(found):
        raise EditMarkError("There are no prompts. Give one on each line, or leave `prompts` out.")
    return list(dict.fromkeys(filter(None, found)))
