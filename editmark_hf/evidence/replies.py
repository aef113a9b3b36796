"""Evidence from replies: how many of the key's numbers a suspect gives, and what they spell."""

from collections.abc import Sequence
from dataclasses import replace

from ..errors import EditMarkError
from ..scheme import significance
from ..scheme.key import WatermarkKey, secret_of
from ..suspects.asking import ParsedReply, ask_questions, require_complete_replies
from .base import Case, Finding
from .records import exact_share, make_records


def score_replies(key: WatermarkKey, parsed: Sequence[ParsedReply], mode: str, modes: int) -> Finding:
    """What the replies to one of several ways of asking show."""
    questions, replies = key.questions(), [one.lists for one in parsed]
    records = make_records(questions, parsed)
    test = significance.paper_p if key.scheme == "paper" else significance.masked_p
    p = significance.as_float(modes * test(questions, replies))
    checks = [index for index, question in enumerate(questions) if question.check]
    proof = modes * significance.masked_p([questions[i] for i in checks], [replies[i] for i in checks])
    message = secret_of(key).decode(questions, [record.numbers for record in records], len(key.message))
    right, moved = sum(record.matches for record in records), sum(record.moved for record in records)
    summary = f"{right} of {sum(question.count for question in questions)} secret numbers stood in their right place"
    summary += f", and {moved} more in another." if moved else "."
    details = {"in_place": right, "elsewhere": moved, "ways": modes}
    return Finding(p, p, significance.as_float(proof), summary, details, mode, None, records, message)


def evaluate(case: Case) -> Finding:
    suspect, attempts, found = case.suspect, [], []
    for mode, parsed in ask_questions(suspect, case.key.questions(), case.samples):
        attempts.append((mode, [replace(one, others=()) for one in parsed] if case.likeliest_only else parsed))
        found.append(score_replies(case.key, attempts[-1][1], mode, len(suspect.modes)))
        if exact_share(found[-1].records) == 1:
            break
    best = min(found, key=lambda one: (one.p, -exact_share(one.records)))
    try:
        require_complete_replies(suspect, attempts)
    except EditMarkError as inconclusive_reason:
        return replace(best, inconclusive_reason=inconclusive_reason)
    return best
