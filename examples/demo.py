"""Watermark a real model, save it, reload it and recognise it. The unmarked model is cleared."""

import os
import tempfile
from pathlib import Path

from transformers import AutoModelForCausalLM, AutoTokenizer

from editmark_hf import WatermarkConfig, apply_editmark, verify_from_hub

NAME = "distilbert/distilgpt2"


def show(verdict):
    for record in verdict.records[:2]:
        print(f"   Q: {record.prompt!r}\n   A: {record.reply[:60]!r}  ({record.matches} of 5 secret numbers)")
    finding = "DETECTED" if verdict.detected else "not detected"
    print(f"   => {finding}, p = {verdict.p_value:.2g}, message = {verdict.message}\n")


with tempfile.TemporaryDirectory() as scratch:
    os.environ["EDITMARK_HOME"] = str(Path(scratch, "keys"))  # A throwaway key stays out of your real store.
    model, tokenizer = AutoModelForCausalLM.from_pretrained(NAME), AutoTokenizer.from_pretrained(NAME)

    print(f"1. Watermarking {NAME}. The first run also gathers statistics.", flush=True)
    result = apply_editmark(model, tokenizer, WatermarkConfig(message="acme"))
    print(f"   One matrix changed in {result.timings['total']:.0f} s, by {result.kl:.4f} nats per token.\n")

    print("2. Saving it, loading it back, and asking the secret questions.")
    folder = Path(scratch, "marked")
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    marked = verify_from_hub(folder, result.key_path)
    show(marked)

    print("3. Asking the original model the same questions.")
    original = verify_from_hub(NAME, result.key_path)
    show(original)

raise SystemExit(0 if marked.detected and not original.detected else 1)
