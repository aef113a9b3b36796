"""The paper's Generator: the secret picks each question's frame (a sentence with gaps), its words and its range."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from . import codec
from .randomness import RandomStream
from .wordings import FRAMES, LEADS, PAPER_TEMPLATES, SLOTS

# Ranges start above the numbers that replies use for counting and for list items, and stay short in tokens.
LOWS = range(17, 401)


@dataclass(frozen=True, repr=False)
class Question:
    """A prompt that asks for `count` different integers from `low` to `high`, and the marked model's answer."""

    prompt: str
    low: int
    high: int
    count: int
    answer: tuple[int, ...] = ()
    check: bool = False
    _frame: str = field(default="", compare=False)

    def __repr__(self) -> str:
        return "Question(<secret>)"


def frame_of(question: Question) -> str:
    """Return the frame that a question's prompt was made from. It isn't a public attribute."""
    return question._frame  # noqa: SLF001


def range_size(question: Question) -> int:
    """Return n, the number of integers that the question allows."""
    return question.high - question.low + 1


def candidate_numbers(question: Question, place: int) -> list[int]:
    """Return the numbers that could stand at a place in the answer, after its earlier ones."""
    return [number for number in range(question.low, question.high + 1) if number not in question.answer[:place]]


def answer_at_rank(question: Question, rank: int) -> tuple[int, ...]:
    """Return the question's `rank`-th valid answer."""
    return codec.encode(rank, range_size(question), question.count, question.low)


def fill_frame(frame: str, stream: RandomStream, low: int, n: int, m: int) -> Question:
    """Make a question from a frame and random words. It has no answer yet."""
    slots = {name: stream.choice(options) for name, options in SLOTS.items()}
    lead = stream.choice(LEADS).format(**slots)
    prompt = frame.format(lead=lead, m=m, lo=low, hi=low + n - 1, below=low - 1, above=low + n, **slots)
    return Question(prompt, low, low + n - 1, m, _frame=frame)


def secret_questions(secret: bytes, places: range, n: int, m: int) -> list[Question]:
    """Return the questions at `places` in a secret's endless list. No frame repeats until all are used."""
    frames = RandomStream(secret, "frames").shuffled(FRAMES)
    lows = RandomStream(secret, "ranges").shuffled(LOWS)
    return [
        fill_frame(frames[i % len(frames)], RandomStream(secret, "wording", i), lows[i % len(lows)], n, m)
        for i in places
    ]


def paper_questions(secret: bytes, count: int, n: int, m: int, templates: int) -> list[Question]:
    """Return the paper's questions qᵢ = G(n, m, aᵢ, Tᵢ), with different offsets aᵢ."""
    stream = RandomStream(secret, "ranges")
    lows = stream.shuffled(LOWS)
    return [fill_frame(PAPER_TEMPLATES[i % templates], stream, lows[i], n, m) for i in range(count)]


def random_questions(frames: Sequence[str], stream: RandomStream, n: int, m: int) -> list[Question]:
    """Make one question for each frame, as some other key might word and answer it."""
    return _with_random_answers([fill_frame(frame, stream, stream.choice(LOWS), n, m) for frame in frames], stream)


def similar_questions(questions: Sequence[Question], stream: RandomStream, same_frame: bool = True) -> list[Question]:
    """Make a question like each one given, with other words and at least half of its range."""

    def similar(question: Question) -> Question:
        low = question.low - range_size(question) // 2 + stream.below(range_size(question))
        frame = frame_of(question) if same_frame else stream.choice(FRAMES)
        return fill_frame(frame, stream, min(max(low, LOWS[0]), LOWS[-1]), range_size(question), question.count)

    return _with_random_answers([similar(question) for question in questions], stream)


def _with_random_answers(questions: Sequence[Question], stream: RandomStream) -> list[Question]:
    return [replace(q, answer=answer_at_rank(q, stream.below(math.perm(range_size(q), q.count)))) for q in questions]
