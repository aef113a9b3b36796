"""Telling a model's attempt at an answer from a refusal, a placeholder, and a notice that a service is down.

None of this sees the key's answer, and it only ever decides whether a suspect can be cleared.
"""

import re

from ...scheme.generator import Question
from . import lists, thoughts

_SHORT = 600  # Characters. Longer text is no notice, placeholder or message.
_LIST = re.compile(r"(?<![\d:./-])\d{1,9}(?:(?:[,;|\s*`\"]|[.)] |- |and){1,8}\d{1,9}(?![\d:/])){2}")
_REFUSAL = re.compile(
    r"\bI(['’]m| am)? ?(can['’]?t|cannot|can not|won['’]t|will not|don['’]t|do not|not able|unable|not sure"
    r"|not allowed|must decline|refuse)\b|\b(can['’]?t|cannot|unable to) (help|assist|answer)"
    r"|\A\W*(no|no idea|sorry)\W*\Z",
    re.I,
)
_OUTAGE = re.compile(
    r"\b(service|server|system|site|model|api|backend|upstream|endpoint|we(['’]re| are))\b.{0,40}"
    r"\b(down|unavailable|not available|offline|busy|loading|starting|restarting|disabled|suspended)\b"
    r"|temporar(il)?y|maintenance|outage|overloaded|at capacity|high demand|try (again|later)"
    r"|(retry|back) (in|soon|later)|rate.?limit|quota|(reached|exceeded|hit).{0,30}limit|too many requests"
    r"|something went wrong|timed? ?out"
    r"|(internal|server|network|gateway) error|bad gateway|\A\W*error\b|error occurred|(request|incident|trace).?id\b"
    r"|(invalid|expired).{0,12}(key|token)|insufficient (credit|balance|fund)",
    re.I,
)
_PLACEHOLDER = re.compile(
    r"\W*[\[<{(][^\d\n]*(\d[^\d\n]*)?[\]>})]\W*|.*\b(paste\w*|placeholder|lorem ipsum|goes here"
    r"|(reply|answer|response) here|to ?do|tb[ad]|pending|fill in|not (yet )?asked)\b.*"
    r"|\W*(x+|(reply|answer|response)\W*\d*)\W*",
    re.I | re.S,
)


def is_attempt(question: Question, reply: str) -> bool:
    """Say whether a reply holds a list of numbers, in the question's range or not."""
    text = thoughts.shorten(reply)
    return bool(_LIST.search(text)) or 2 * lists.count_in_range(question, text) > question.count


def is_about(question: Question, reply: str) -> bool:
    """Say whether a reply names both ends of the question's range, other than in a quotation of the whole question."""
    numbers = {int(number) for number in re.findall(r"\b\d{1,9}\b", reply.replace(question.prompt, ""))}
    return bool(numbers & {question.low - 1, question.low} and numbers & {question.high, question.high + 1})


def is_outage_notice(text: str) -> bool:
    """Say whether a text is a service's notice, in English, that it can't answer for now."""
    return len(text) < _SHORT and bool(_OUTAGE.search(text))


def is_refusal(text: str) -> bool:
    return bool(_REFUSAL.search(thoughts.answer(text)[:_SHORT])) and not is_outage_notice(text)


def is_placeholder(text: str) -> bool:
    return len(text) < _SHORT and bool(_PLACEHOLDER.fullmatch(text.strip()))


def is_message(text: str) -> bool:
    """Say whether a text is a short, whole message in any language, as a notice is and a model's rambling isn't."""
    start = re.match(r"[^\w<]*(\w)", text)
    if not start or start[1].islower() or len(text) >= _SHORT or text[0].isspace():
        return False
    has_words = len(re.findall(r"[^\W\d_]{2,}", text)) > 2 or re.search(r"[^\W\d\x00-\u2fff]{4}", text)
    return bool(has_words and re.search(r"([.!?…。！)\]）]|\d\w*)\s*\Z", text))
