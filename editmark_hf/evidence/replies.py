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
    """Compare the replies in one mode with the key's answers. The Bonferroni factor is the number of `modes`."""
    questions = key.questions()
    lists = [reply.lists for reply in parsed]
    records = make_records(questions, parsed)
    test = significance.paper_p if key.scheme == "paper" else significance.masked_p
    p = significance.as_float(modes * test(questions, lists))
    checks = [index for index, question in enumerate(questions) if question.check]
    check_p = modes * significance.masked_p([questions[i] for i in checks], [lists[i] for i in checks])
    in_place = sum(record.matches for record in records)
    elsewhere = sum(record.moved for record in records)
    summary = f"{in_place} of {sum(question.count for question in questions)} secret numbers stood in their right place"
    return Finding(
        p=p,
        p_key_only=p,
        p_unforgeable=significance.as_float(check_p),
        summary=f"{summary}, and {elsewhere} more in another." if elsewhere else f"{summary}.",
        details={"in_place": in_place, "elsewhere": elsewhere, "ways": modes},
        mode=mode,
        records=records,
        message=secret_of(key).decode(questions, [record.numbers for record in records], len(key.message)),
    )


def evaluate(case: Case) -> Finding:
    """Ask in each mode until every answer is exact, and return the best mode's finding."""
    attempts = {}
    findings = []
    for mode, parsed in ask_questions(case.suspect, case.key.questions(), case.samples):
        attempts[mode] = [replace(reply, others=()) for reply in parsed] if case.likeliest_only else parsed
        findings.append(score_replies(case.key, attempts[mode], mode, len(case.suspect.modes)))
        if exact_share(findings[-1].records) == 1:
            break
    best = min(findings, key=lambda finding: (finding.p, -exact_share(finding.records)))
    try:
        require_complete_replies(case.suspect, attempts.items())
    except EditMarkError as reason:
        return replace(best, inconclusive_reason=reason)
    return best
