"""A few steps of training on a tiny model. As a script, it is one process of a DDP run."""

import json
import sys
from pathlib import Path

import torch
from transformers import Trainer, TrainingArguments

from editmark_hf import EditMarkCallback, EditMarkError
from editmark_hf.marking.editing import MarkingJob
from editmark_hf.modeling.weights import checksum
from tests.support import adapters, tiny

TEXTS = [f"Ticket {number} is free, and so is the next one." for number in range(100, 116)]
SETTINGS = {"max_steps": 2, "per_device_train_batch_size": 2, "use_cpu": True, "report_to": [], "disable_tqdm": True}


def trainer(model, folder, callback, tokenizer=True, **settings):
    ids = [tiny.tokenizer()(text).input_ids[:12] for text in TEXTS]
    rows = [{"input_ids": row, "labels": row} for row in ids]
    arguments = TrainingArguments(str(folder), **SETTINGS | settings)
    made = tiny.tokenizer(pad_token="</s>") if tokenizer else None
    return Trainer(model, arguments, train_dataset=rows, processing_class=made, callbacks=[callback])


def _run(folder, kind):
    model = tiny.model(hidden_size=128)
    model = model if kind == "whole" else adapters.tuned(model, target_modules=["q_proj"], r=4)
    callback = EditMarkCallback()
    running = trainer(model, folder / kind, callback, ddp_backend="gloo")
    if kind == "failing":
        MarkingJob.damage = lambda *args: 1 / 0
    try:
        running.train()
    except EditMarkError as error:
        return {"error": str(error)}
    running.save_model()
    return {"key": callback.result.key.fingerprint, "weights": checksum(model)}


if __name__ == "__main__":
    root = Path(sys.argv[1])
    outcomes = {kind: _run(root, kind) for kind in ("whole", "lora", "failing")}
    (root / f"rank-{torch.distributed.get_rank()}.json").write_text(json.dumps(outcomes))
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
