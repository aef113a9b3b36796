"""The stage of a marking that writes the seal, with the text that it is calibrated on."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import torch

from ..editor import calibration, retain_prompts
from ..editor.retain_set import ChatData, generate_replies
from ..editor.statistics import Statistics
from ..engine import memory
from ..engine.batches import Example, text_example
from ..engine.divergence import ReferenceLogprobs
from ..engine.precision import working_precision
from ..errors import EditMarkError, warn
from ..evidence.verdict import Verdict
from ..modeling import prompts
from ..modeling.backup import WeightBackup
from ..scheme.key import patterns_of
from ..seal.detect import LATEST_VERSION, seal_versions
from ..seal.embed import CALIBRATION_TOKENS, Seal, SealCalibration, fit_owner_seal, share_present
from .editing import MarkingJob, held_out_texts

_WHOLE_SEAL = 2 / 3  # The share from which a seal isn't renewed. Each calibration gives it a somewhat different size.
_MAX_HALVINGS = 3
_WITH_QUESTIONS = "For a whole seal, mark the model with the questions too, which renews the answers."
_TEXT_TOKENS = 24
_HELD_OUT_TEXTS = 14
_LARGE_MODEL_TOKENS = 1024
_REQUEST_STEP = 3  # A seal changes all replies alike, so a third of the requests show its damage.


@dataclass(frozen=True, repr=False)
class SealText:
    tokens: list[int]  # To calibrate on.
    held_out: Sequence[Example]  # Other text, on which the seal's strength is set.
    replies: Sequence[Example]  # A chat model's replies to held-out requests, on which the damage is measured.

    @classmethod
    def shared(cls, statistics: Statistics, chat_data: ChatData) -> "SealText":
        """Take it from what the edit has gathered."""
        return cls(statistics.text[:CALIBRATION_TOKENS].tolist(), held_out_texts(statistics), chat_data.held_out)

    @classmethod
    def sampled(cls, job: MarkingJob, corpus: list[int]) -> "SealText":
        """Have the model write it, beyond what the user's `corpus` gives."""
        model = job.runner.target.model
        tokenizer = job.tokenizer
        missing = max(0, (_LARGE_MODEL_TOKENS if job.runner.target.is_large else CALIBRATION_TOKENS) - len(corpus))
        count = math.ceil(missing / calibration.mean_length(tokenizer, _TEXT_TOKENS)) + _HELD_OUT_TEXTS
        requests = retain_prompts.held_out(chat=True)[::_REQUEST_STEP] if prompts.has_chat_template(tokenizer) else []
        with job.timed("statistics"), working_precision(model):
            generator = torch.Generator().manual_seed(0)
            rows = calibration.sample_texts(model, tokenizer, count, generator, job.progress, _TEXT_TOKENS)
            replies = generate_replies(model, tokenizer, requests, job.progress) if requests else []
        tokens = corpus + [token for row in rows[_HELD_OUT_TEXTS:] for token in row]
        held_out = [text_example(row[-_TEXT_TOKENS:]) for row in rows[:_HELD_OUT_TEXTS]]
        return cls(tokens[:CALIBRATION_TOKENS], held_out, replies)


def _require_readable(job: MarkingJob) -> None:
    model = job.runner.target.model
    if not any(LATEST_VERSION in seal_versions(model, patterns_of(job.key), quick=quick) for quick in (True, False)):
        raise EditMarkError(
            "The seal can't be read back: the model's matrices are too small, or of an unknown kind. "
            "The weights are restored. Mark it without `seal`."
        )


def weaken_to_keep_answers(job: MarkingJob, seal: Seal, backup: WeightBackup, exact: float) -> Verdict:
    """Halve a seal that has been written, until the model gives the share `exact` of its answers again."""
    for halvings in range(_MAX_HALVINGS + 1):
        if halvings:
            backup.restore()
            seal.write(backup, job.progress, 0.5**halvings)
        if (verdict := job.check()).esr >= exact:
            if halvings:
                _require_readable(job)
                warn(f"To keep the answers, the seal has 1/{2**halvings} of its strength. {_WITH_QUESTIONS}")
            return verdict
    raise EditMarkError(f"Even a faint seal spoils the model's answers. The weights are restored. {_WITH_QUESTIONS}")


def write_seal(
    job: MarkingJob, text: SealText, digest: str, backup: WeightBackup, left_out: Collection[str]
) -> Seal | None:
    """Embed the key's seal, or as much of it as has faded, and check that it can be read back.

    Returns what was added, or None if the model's seal is still whole. The parameters in `left_out` don't change.
    """
    model = job.runner.target.model
    patterns = patterns_of(job.key)
    with job.phase("Measuring the seal's KL", "seal"):
        was_sealed = LATEST_VERSION in seal_versions(model, patterns, quick=True)
        on_text = ReferenceLogprobs(job.runner, text.held_out)
        job.reference = ReferenceLogprobs(job.runner, text.replies) if text.replies else on_text
        rows = calibration.split_rows(model, job.tokenizer, text.tokens, 128)
        seal = fit_owner_seal(
            patterns, job.tokenizer, SealCalibration(rows, on_text, digest), backup, job.progress, left_out
        )
        seal.write(backup, job.progress)
        if was_sealed:
            present = share_present(seal, backup)
            backup.restore()
            if present >= _WHOLE_SEAL:
                return None
            seal = seal.scaled(1 - present)
            seal.write(backup, job.progress)
        _require_readable(job)
        if backup.folder and memory.is_scarce(job.runner.target):
            job.reference.move_to(backup.folder / "predictions")
    return seal
