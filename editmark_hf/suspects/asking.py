"""Asking a suspect questions, and parsing its replies, without sight of the answers."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from ..config import require_int
from ..errors import EditMarkError
from ..scheme.generator import Question
from .base import Reply, Suspect, UncertainReply
from .parsing import attempts, lists, thoughts

_STILL_THINKING = "The model was still thinking when its reply ended. Let it write a longer reply."

_NOTICE = "It sent a notice that the service is down or limited, and not a model's reply. Try again later."

Numbers = tuple[int, ...]


@dataclass(frozen=True, repr=False)
class ParsedReply:
    """All that a suspect said to one question, and the lists read from it."""

    replies: tuple[str, ...] = ()
    numbers: Numbers = ()  # The likeliest list.
    others: tuple[Numbers, ...] = ()
    error: str | None = None  # Why there is no reply.
    inconclusive_reason: str | None = None  # Why the reply may not be all that the model had to say.
    responds: bool = True  # False if it shows no sign of having read the question. Only checked for a service.

    @property
    def lists(self) -> tuple[Numbers, ...]:
        return (self.numbers, *self.others)


def is_unfinished(question: Question, reply: str) -> bool:
    """Say whether a reply stops inside a thought, with no answer before it."""
    return thoughts.is_thinking(reply) and not lists.holds_answer(question, thoughts.answer(reply))


def _parse(question: Question, reply: Reply) -> ParsedReply:
    """Find every list of numbers in a reply. One that ends inside a thought counts as no reply."""
    if isinstance(reply, EditMarkError):
        return ParsedReply(error=str(reply))
    if isinstance(reply, str):
        reply = UncertainReply((reply,))
    texts = [thoughts.shorten(text) for text in reply.texts]
    reason = reply.inconclusive_reason
    if not reason and is_unfinished(question, texts[0]):
        if not thoughts.is_announced_in_words(texts[0]):
            return ParsedReply(error=_STILL_THINKING)
        reason = _STILL_THINKING
    first, *others = dict.fromkeys(lists.values(found) for text in texts for found in lists.find_lists(question, text))
    kept = tuple(filter(None, others))[: lists.MAX_LISTS - 1]
    return ParsedReply(tuple(texts), first, kept, inconclusive_reason=reason)


def _majority_vote(question: Question, samples: Sequence[ParsedReply]) -> ParsedReply:
    """Merge samples: the commonest number at each place, and each list that half of them hold in any order."""
    parsed = [sample for sample in samples if not sample.error]
    if len(parsed) < 2:
        return (parsed or samples)[0]
    numbers = []
    for place in range(max(len(sample.numbers) for sample in parsed)):
        votes = Counter(sample.numbers[place] for sample in parsed if place < len(sample.numbers))
        numbers.append(max(votes, key=lambda n: (question.low <= n <= question.high, votes[n])))
    list_counts = Counter(members for sample in parsed for members in {*map(frozenset, sample.lists)})
    every_list = (one for sample in parsed for one in sample.lists if one)
    common = (one for one in every_list if 2 * list_counts[frozenset(one)] >= len(parsed))
    others = [one for one in dict.fromkeys(common) if one != tuple(numbers)][: lists.MAX_LISTS - 1]
    reason = parsed[0].inconclusive_reason if all(sample.inconclusive_reason for sample in parsed) else None
    texts = tuple(text for sample in parsed for text in sample.replies)
    return ParsedReply(texts, tuple(numbers), tuple(others), inconclusive_reason=reason)


def _checked_for_notices(question: Question, parsed: ParsedReply) -> ParsedReply:
    """Mark a reply that may come from the service in front of a model, and not from the model."""
    if parsed.error or parsed.inconclusive_reason:
        return parsed
    if any(lists.holds_answer(question, text) or attempts.is_about(question, text) for text in parsed.replies):
        return parsed
    if all(map(attempts.is_outage_notice, parsed.replies)):
        return replace(parsed, inconclusive_reason=_NOTICE)
    responds = any(attempts.is_attempt(question, text) or attempts.is_refusal(text) for text in parsed.replies)
    return replace(parsed, responds=responds)


def ask_questions(
    suspect: Suspect, questions: Sequence[Question], samples: int = 1, modes: Sequence[str] | None = None
) -> Iterator[tuple[str, list[ParsedReply]]]:
    """Yield each mode with its parsed replies, one mode at a time, so that the caller may stop early."""
    require_int("samples", samples, 1, 1000)
    blind = [replace(question, answer=()) for question in questions]
    asked = [question for question in blind for _ in range(samples)]
    offered = False
    for mode in modes or suspect.modes:
        replies = suspect.ask_all(asked, mode)
        if replies is not None:
            offered = True
            parsed = list(map(_parse, asked, replies))
            merged = [_majority_vote(q, parsed[i * samples : (i + 1) * samples]) for i, q in enumerate(blind)]
            yield mode, merged if suspect.local else list(map(_checked_for_notices, blind, merged))
    if not offered:
        raise EditMarkError(f"No verdict: {suspect.name} could not be asked. {suspect.inconclusive_reason()}")


def require_complete_replies(suspect: Suspect, by_mode: Iterable[tuple[str, Sequence[ParsedReply]]]) -> None:
    """Raise unless the named model gave a whole reply to every question. Without that, it can't be cleared."""
    by_model: dict[str, list[ParsedReply]] = defaultdict(list)
    for mode, parsed in by_mode:
        info = suspect.describe(mode)
        by_model[info.name] += parsed
        reasons = (reply.error or reply.inconclusive_reason for reply in parsed)
        causes = {str(number): cause for number, cause in enumerate(reasons, 1) if cause}
        if causes:
            which = "any question" if len(causes) == len(parsed) else f"question {', '.join(causes)} of {len(parsed)}"
            what = "no reply" if any(reply.error for reply in parsed) else "no sure reply"
            how = f" ({info.mode})" if len(suspect.modes) > 1 else ""
            raise EditMarkError(f"No verdict: {info.name} gave {what} to {which}{how}. {next(iter(causes.values()))}")
    for name, replies in by_model.items():
        texts = [text for reply in replies for text in reply.replies if text.strip()]
        if not any(reply.responds for reply in replies) and 2 * sum(map(attempts.is_message, texts)) > len(texts):
            raise EditMarkError(
                f"No verdict: {name} gave only short messages with no list of numbers, "
                "so the questions may have reached no model. Check that it is up, and try again."
            )
    if reason := suspect.inconclusive_reason():
        raise EditMarkError(f"No verdict on {suspect.name}: {reason}")
