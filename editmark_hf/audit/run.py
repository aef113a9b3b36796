"""`run_audit`: run each attack, measure what is left of the mark, and restore the weights."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from statistics import mean
from typing import Any

import torch
from torch.nn.functional import cross_entropy

from ..config import RELEASE
from ..editor import calibration, retain_prompts
from ..engine.batches import text_example
from ..engine.frozen import frozen_eval
from ..engine.oom import translate_oom
from ..engine.precision import working_precision
from ..engine.runner import Runner
from ..errors import EditMarkError
from ..evidence.base import Case
from ..evidence.collecting import collect_evidence
from ..evidence.verdict import Verdict
from ..io import cache
from ..io.cache import tensor_digest
from ..io.display import model_name
from ..io.progress import Progress, bars, progress_reporter
from ..io.records import Texts
from ..marking import locating
from ..modeling import weights
from ..modeling.backup import backup_weights
from ..modeling.edit_target import EditTarget, find_edit_target
from ..modeling.generation import context_length
from ..modeling.preparation import require_editable, require_merged, text_model, text_model_and_tokenizer, unwrap
from ..modeling.prompts import has_chat_template
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA
from ..scheme.store import KeyLike, resolve_key
from ..suspects.opening import open_model
from ..suspects.original import Original
from . import damage
from .attacks.catalogue import ATTACKS, Selection, plan
from .attacks.editing import invented_facts
from .damage import read_requests
from .report import AuditReport, AuditRow
from .target import AttackedModel, NotApplicableError, related_models

_HELD_OUT_TOKENS = 768
_TEXT_TOKENS = 50_000


def _perplexity(target: EditTarget, tokenizer: Any, tokens: list[int]) -> float:
    length = min(128, context_length(target.model) - 1)
    start = calibration.bos_tokens(tokenizer)
    rows = [text_example(start + tokens[first : first + length]) for first in range(0, len(tokens) - 1, length)]
    runner = Runner(target, replay=False)
    with working_precision(target.model, lossless=True):
        losses = [cross_entropy(runner.logits(batch), batch.labels, reduction="none") for batch in runner.batches(rows)]
    return math.exp(min(float(torch.cat(losses).nan_to_num(50).mean()), 50))


def _row(name: str, strength: float, verdicts: Sequence[Verdict], perplexity: float | None) -> AuditRow:
    """Make one attack's row from its verdicts: their mean share of exact answers, and the worst one's p-values."""
    worst = max(verdicts, key=lambda verdict: verdict.p_value)
    evidence = {kind: one.p_value for kind, one in worst.evidence.items()}
    found_by = tuple(kind for kind, one in worst.evidence.items() if one.detected)
    row = AuditRow(name, strength, mean(v.esr for v in verdicts), worst.p_value, worst.detected, perplexity)
    return replace(row, evidence=evidence, found_by=found_by, needs_original=worst.needs_original)


def _examine(model: Any, tokenizer: Any, key: WatermarkKey, original: Original | None) -> Verdict:
    case = Case(open_model(model, tokenizer), key, original)
    return collect_evidence(case, None, DEFAULT_ALPHA, thorough=True).verdict


def _attack(
    attacked: AttackedModel,
    name: str,
    strength: float,
    held_out: list[int],
    baseline: AuditRow,
    original: Original | None,
) -> AuditRow:
    """Run one attack, measure its result, and restore the weights."""
    try:
        outcome = ATTACKS[name].run(attacked, strength)
        if isinstance(outcome, float):
            return AuditRow(name, strength, leaked=outcome)
        if outcome:
            is_same_model = "prose" not in outcome[0].evidence
            return _row(name, strength, outcome, baseline.perplexity if is_same_model else None)
        verdict = _examine(attacked.model, attacked.tokenizer, attacked.key, original)
        perplexity = _perplexity(find_edit_target(attacked.model), attacked.tokenizer, held_out)
        return _row(name, strength, [verdict], perplexity)
    except NotApplicableError as reason:
        return AuditRow(name, strength, skipped=str(reason))
    finally:
        attacked.restore()


def _text(model: Any, tokenizer: Any, source: Any, trains: bool, progress: Progress) -> list[int]:
    """Return tokens to train and measure on: the user's text, or else text that the model samples."""
    if source is None:
        count = (4 if trains else 1) * _HELD_OUT_TOKENS // calibration.SAMPLE_LENGTH + 2
        with working_precision(model):
            rows = calibration.sample_texts(model, tokenizer, count, torch.Generator().manual_seed(1), progress)
        return [token for row in rows for token in row]
    tokens = calibration.read_corpus(source, tokenizer, _TEXT_TOKENS)
    if len(tokens) < 2 * _HELD_OUT_TOKENS:
        raise EditMarkError(
            f"The text has {len(tokens)} tokens, and the audit needs {2 * _HELD_OUT_TOKENS}. Give more."
        )
    return tokens


def _cache_entry(attacked: AttackedModel, digest: str, tokens: list[int], others: Sequence[Any]) -> str:
    """Name the cache entry for an audit's rows, after everything that they depend on."""
    edited = tensor_digest(weights.read(attacked.model, attacked.target.parameter))
    digests = [digest, edited, *(other is not None and weights.model_digest(text_model(other)) for other in others)]
    inputs = (attacked.key.commitment, tokens, attacked.facts, attacked.tokenizer.chat_template, [*attacked.matrices()])
    return cache.entry_name("audit", RELEASE, digests, inputs)


def _finished(entry: str) -> dict[tuple[str, float], AuditRow]:
    """Return the rows that an earlier audit finished, by attack and strength."""
    rows = [AuditRow(**row | {"found_by": tuple(row["found_by"])}) for row in cache.get_json(entry) or ()]
    return {(row.attack, row.strength): row for row in rows if not row.skipped}


@translate_oom()
def run_audit(
    model: Any,
    tokenizer: Any,
    key: KeyLike,
    *,
    full: bool = False,
    attacks: Selection | None = None,
    text: Any = None,
    facts: Sequence[tuple[str, str]] | None = None,
    original: Any = None,
    sibling: Any = None,
    base: Any = None,
    prompts: Texts | None = None,
    layer: int | str | None = None,
    resume: bool = True,
    progress: Progress | None = bars,
) -> AuditReport:
    """Report what a mark survives, and what it did to the model's replies. The model comes back bit for bit.

    Args:
        full: Run every attack at every strength, rather than the quick set.
        attacks: Names to run, or a mapping from names to strengths.
        text: What the thief trains on, and perplexity is measured on, in any form that `corpus` takes. By default
            the model writes it, which makes fine-tuning a gentler attack.
        facts: (prompt, new object) pairs for the fact edits. By default they are invented.
        original: The unmarked model, for the damage and for merging. Not needed on the machine that made the mark.
            If it is given, the evidence also compares each attacked model with it.
        sibling: Another fine-tune of the same base, loaded, for the thief to merge with.
        base: The public base model, loaded, from which the thief keeps a low-rank difference. By default, `original`.
        prompts: Your own prompts to measure the damage on: a list or a file. By default, 48 ordinary requests.
        layer: The marked layer. Not needed on the machine that made the mark, nor if it was the default.
        resume: Reuse the rows that an earlier audit of the same weights, key and inputs finished.
        progress: As in `apply_editmark`.
    """
    key = resolve_key(key)
    steps = plan(attacks, full)
    if attacks is None and sibling is None:
        steps = [step for step in steps if step[0] != "sibling"]
    name = getattr(unwrap(model), "name_or_path", "")
    (model, tokenizer) = text_model_and_tokenizer(model, tokenizer)
    require_editable(model, tokenizer)
    require_merged(model)
    target = find_edit_target(model, locating.marked_layer(model, tokenizer, key) if layer is None else layer)
    chat = has_chat_template(tokenizer)
    requests = retain_prompts.held_out(chat) if prompts is None else read_requests(prompts, chat)
    related = related_models(target, key, original, sibling, base)
    compared = None if original is None else Original(original)
    if prompts is not None and not related.unmarked:
        raise EditMarkError("Comparing replies to your prompts takes the unmarked model. Give it as `original`.")
    digest = weights.model_digest(model, without=target.parameter)
    verdict = _examine(model, tokenizer, key, compared)
    if not verdict.detected:
        raise EditMarkError(f"The model doesn't carry the mark of key {key.fingerprint}. Check the model and the key.")
    with progress_reporter(progress) as progress, frozen_eval(model), backup_weights(model) as backup:
        tokens = _text(model, tokenizer, text, any(attack in ("lora", "finetune") for attack, _ in steps), progress)
        held_out = tokens[:_HELD_OUT_TOKENS]
        rest = torch.tensor(tokens[_HELD_OUT_TOKENS:])
        checksum = weights.checksum(model, without=target.parameter)
        facts = list(facts or invented_facts())
        attacked = AttackedModel(target, tokenizer, key, checksum, rest, facts, related, backup, progress)
        entry = _cache_entry(attacked, digest, tokens, (original, sibling, base))
        measured = damage.measure_damage(attacked, requests) if related.unmarked else None
        rows = _finished(entry) if resume else {}
        baseline = _row("none", 0, [verdict], _perplexity(target, tokenizer, held_out))
        for done, step in enumerate(steps):
            progress("Attacking", done, len(steps))
            if step not in rows:
                rows[step] = _attack(attacked, *step, held_out, baseline, compared)
                cache.put_json(entry, [asdict(row) for row in rows.values()])
        progress("Attacking", len(steps), len(steps))
    return AuditReport(model_name(name), key.fingerprint, baseline, tuple(rows[step] for step in steps), measured)
