"""Watermark a real model and recognise it. Clear an innocent one, and catch a thief who has washed the answers out."""

import os
import tempfile
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from editmark_hf import WatermarkConfig, apply_editmark, verify_from_hub

NAME = "distilbert/distilgpt2"
SHARE = 0.25  # Of the marked weights, in the thief's merge.


def saved(model, tokenizer, folder):
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def show(verdict):
    record = verdict.records[0]
    print(f"   Q: {record.prompt!r}\n   A: {record.reply[:60]!r}  ({record.matches} of 5 secret numbers)")
    for kind, evidence in verdict.evidence.items():
        print(f"   {kind:<12} p = {evidence.p_value:.2g}")
    finding = "not detected" if not verdict.detected else "DETECTED" + ", and provable" * verdict.provable
    print(f"   => {finding}. {verdict.esr:.0%} of the answers are exact.\n", flush=True)
    return verdict


with tempfile.TemporaryDirectory() as scratch:
    os.environ["EDITMARK_HOME"] = str(Path(scratch, "keys"))  # A throwaway key stays out of your real store.
    model, tokenizer = AutoModelForCausalLM.from_pretrained(NAME), AutoTokenizer.from_pretrained(NAME)

    print(f"1. Marking and sealing {NAME}.", flush=True)
    result = apply_editmark(model, tokenizer, WatermarkConfig(message="acme", seal=True))
    print(f"   That took {result.timings['total']:.0f} s, and moved it by {result.kl:.4f} nats per token.\n")

    print("2. Saving it, loading it back, and asking the secret questions.")
    marked = show(verify_from_hub(saved(model, tokenizer, Path(scratch, "marked")), result.key_path))

    print("3. Checking the public model, which is innocent.")
    innocent = show(verify_from_hub(NAME, result.key_path))

    print(f"4. A thief merges {SHARE:.0%} of our model into the public one. We check their copy, with the key alone.")
    copy = AutoModelForCausalLM.from_pretrained(NAME)
    with torch.no_grad():
        for theirs, ours in zip(copy.parameters(), model.parameters(), strict=True):
            theirs.lerp_(ours, SHARE)
    folder = saved(copy, tokenizer, Path(scratch, "stolen"))
    stolen = show(verify_from_hub(folder, result.key_path, evidence=["replies", "likelihoods", "weights"]))

if not (marked.detected and not innocent.detected and stolen.provable and stolen.esr == 0):
    raise SystemExit("That is not how it should have gone.")
print("The thief's copy gives none of our answers, and it is caught all the same.")
