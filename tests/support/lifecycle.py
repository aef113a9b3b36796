"""All that an owner does with a model, wherever it is placed. Real and simulated devices both run this."""

from contextlib import contextmanager

from editmark_hf import (
    WatermarkConfig,
    apply_editmark,
    apply_patch,
    compare,
    issue_copies,
    open_suspect,
    run_audit,
    trace,
    verify_model,
)
from editmark_hf.io.progress import silent
from editmark_hf.modeling import weights
from editmark_hf.scheme.exhibit import Exhibit
from editmark_hf.scheme.key import patterns_of

ALL_EVIDENCE = ["replies", "likelihoods", "weights"]
# One attack for each way in which the audit computes on a device.
ATTACKS = {"quantise": [8], "prune": [0.1], "finetune": [1], "lora": [1], "merge": [1]}
TEXT = [" ".join(f"Ticket {number} is free." for number in range(1000))]


@contextmanager
def unwatched(stage):
    yield silent


def run(model, tokenizer, folder, watching=unwatched):
    """Mark, seal, verify, compare, audit, issue and trace. `watching` wraps each stage, and yields its `progress`."""
    with watching("mark and seal") as progress:
        result = apply_editmark(model, tokenizer, WatermarkConfig("acme", seed=1, seal=True), progress=progress)
    key, marked = result.key, weights.checksum(model)

    with watching("verify"):
        verdict = verify_model(model, tokenizer, key, evidence=ALL_EVIDENCE)
    assert (verdict.message, verdict.provable) == (b"acme", True)
    assert all(verdict.evidence[kind] for kind in ALL_EVIDENCE)

    with watching("exhibit and compare"):
        assert verify_model(model, tokenizer, Exhibit.of(patterns_of(key), 1)).detected
        assert compare(model, model).related

    with watching("audit") as progress:
        report = run_audit(model, tokenizer, key, attacks=ATTACKS, text=TEXT, resume=False, progress=progress)
    assert [row.skipped for row in report.rows] == [None] * len(ATTACKS)
    assert all(row.detected == (row.attack != "merge") for row in report.rows)  # A whole merge is the unmarked model.

    with watching("issue") as progress:
        patches = issue_copies(model, tokenizer, key, ["Ada"], folder, progress=progress)
    assert weights.checksum(model) == marked

    with watching("trace"):
        apply_patch(model, patches["Ada"])
        assert trace(open_suspect(model, tokenizer), key, ["Ada", "Ben"]).buyers == ["Ada"]
    return result
