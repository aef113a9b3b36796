"""What every benchmark shares: arguments, models, the unit of time, and results that are saved as they come."""

import argparse
import os
import random
import re
import statistics
import time
import warnings
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import torch
import transformers
from rich.console import Console
from rich.table import Table
from safetensors.torch import load_file, save_file

from benchmarks import data
from benchmarks.result_files import RESULTS, ResultFile, describe_run
from editmark_hf import WatermarkConfig, WatermarkKey, apply_editmark
from editmark_hf.audit.target import AttackedModel, RelatedModels
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from editmark_hf.editor.calibration import read_corpus
from editmark_hf.engine.batches import text_example
from editmark_hf.engine.divergence import kl_of_update, mean_kl
from editmark_hf.engine.frozen import frozen_eval
from editmark_hf.engine.runner import Runner
from editmark_hf.io.progress import silent
from editmark_hf.marking.editing import changed_parameters
from editmark_hf.modeling import weights
from editmark_hf.modeling.backup import backup_weights
from editmark_hf.modeling.edit_target import default_targets, find_edit_target
from editmark_hf.modeling.projections import as_inputs_first

GPT2 = "openai-community/gpt2"
BASE = "HuggingFaceTB/SmolLM2-135M"
CHAT = "HuggingFaceTB/SmolLM2-135M-Instruct"
KL_ROWS, KL_LENGTH = 12, 256


def parser(description):
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--model", default=GPT2, help="a repo, a folder or a GGUF file")
    made.add_argument("--device", help="by default, all accelerators")
    made.add_argument("--dtype", choices=["float32", "bfloat16", "float16"], help="by default, the checkpoint's")
    made.add_argument("--layer", type=int)
    made.add_argument("--seeds", type=int, nargs="+", default=[31, 32, 33], help="nothing was tuned on these")
    made.add_argument("--data-dir", type=Path, help="read the data sets from here, not by name")
    made.add_argument("--work", type=Path, default=Path(__file__).parent / ".work", help="delete it to start afresh")
    made.add_argument("--results", type=Path, default=RESULTS, help="where the raw results go at the end")
    return made


def timed(job):
    start = time.perf_counter()
    result = job()
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return result, time.perf_counter() - start


def message(bits, seed):
    return random.Random(seed).randbytes(bits // 8)


def _figure(value):
    """Write a number with four significant digits, or with all that stand before the point."""
    return f"{value:.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


class Bench:
    """A model, and one benchmark's results for it. With `paper_layer`, edits go where the paper's method puts them."""

    def __init__(self, name, arguments, *, paper_layer=False):
        self.arguments = arguments
        self.paper_layer = paper_layer
        layer = None if arguments.layer is None else f"layer {arguments.layer}"
        setting = " ".join(filter(None, [Path(arguments.model).name, layer, arguments.dtype]))
        self.folder = arguments.work / re.sub(r"[^\w.]+", "-", setting)
        self.folder.mkdir(parents=True, exist_ok=True)
        os.environ["EDITMARK_HOME"] = str(arguments.work / "keys")
        os.environ["EDITMARK_CACHE"] = str(arguments.work / "cache")
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        warnings.simplefilter("ignore")
        self.results = ResultFile(self.folder / f"{name}.jsonl")
        self.run = describe_run(arguments)

    @property
    def rows(self):
        return self.results.rows

    @cached_property
    def _loaded(self):
        loaded = load(Source(self.arguments.model, device=self.arguments.device))
        if self.arguments.dtype:
            loaded.model.to(getattr(torch, self.arguments.dtype))
        return loaded

    @property
    def model(self):
        return self._loaded.model

    @property
    def tokenizer(self):
        return self._loaded.tokenizer

    @cached_property
    def target(self):
        if self.paper_layer and self.arguments.layer is None:
            return default_targets(self.model)[-1]
        return find_edit_target(self.model, self.arguments.layer)

    @cached_property
    def original(self):
        return weights.read(self.model, self.target.parameter).clone()

    @cached_property
    def digest(self):
        return weights.checksum(self.model, without=self.target.parameter)

    @cached_property
    def runner(self):
        with frozen_eval(self.model):
            return Runner.for_weights(self.target, self.digest)

    def data(self, name):
        return data.load(name, self.arguments.data_dir)

    @cached_property
    def _gpt2(self):
        return load(Source(GPT2, device=self.arguments.device)).model.float().requires_grad_(False)

    def unit(self):
        """Seconds for one float32 forward and backward pass of gpt2 on 7 x 40 tokens, to the input embeddings."""
        ids = torch.randint(50_000, (7, 40), device=self._gpt2.device)

        def once():
            embeddings = self._gpt2.get_input_embeddings()(ids).requires_grad_()
            self._gpt2(inputs_embeds=embeddings, labels=ids).loss.backward()

        once()
        return statistics.median(timed(once)[1] for _ in range(3))

    def config(self, bits, seed, method="standard", **settings):
        settings["layer"] = self.arguments.layer
        if method == "paper":
            return WatermarkConfig.paper(message(bits, seed), seed, **settings)
        if method in ("sealed", "seal"):
            return WatermarkConfig(message(bits, seed), seed, seal=True, questions=method == "sealed", **settings)
        return WatermarkConfig(message(bits, seed), seed, strength=method, **settings)

    @contextmanager
    def restoring(self):
        """Yield a copy of the edited matrix, and put it back afterwards."""
        with backup_weights(self.model, on_disk=False, always_restore=True) as backup:
            yield backup.snapshot(self.target.parameter)

    @contextmanager
    def marked(self, bits, seed, method="standard"):
        """The model, marked. Each mark is made once and shared by all benchmarks. Yields its key and its seconds."""
        config, path = self.config(bits, seed, method), self.folder / f"{method}-{bits}-{seed}.safetensors"
        names = changed_parameters(self.model, self.target, config.seal)
        _ = self.original, self.digest  # Both are of the unmarked model.
        with backup_weights(self.model, on_disk=False, always_restore=True) as backup:
            for name in names:
                backup.take(name)
            if not path.exists():
                timings = apply_editmark(self.model, self.tokenizer, config).timings
                print("marked", seed, {phase: round(seconds) for phase, seconds in timings.items()}, flush=True)
                made = {name: weights.read(self.model, name).cpu().contiguous() for name in names}
                save_file(made | {"seconds": torch.tensor(timings["total"] - timings["statistics"])}, path)
            saved = load_file(path)
            for name in names:
                weights.write(self.model, name, saved[name])
            yield WatermarkKey.generate(config), float(saved["seconds"])

    def delta(self):
        """The model's present edit, as (inputs, outputs)."""
        change = weights.read(self.model, self.target.parameter).float() - self.original.float()
        return as_inputs_first(self.target.module, change).to(self.target.device)

    @cached_property
    def held_out(self):
        """Rows spread evenly over WikiText-2's test split."""
        ids = self.tokenizer(self.data("wikitext-test"), add_special_tokens=False, verbose=False).input_ids
        return [ids[start : start + KL_LENGTH] for start in range(0, len(ids), len(ids) // KL_ROWS)][:KL_ROWS]

    def kl(self, rows=KL_ROWS):
        with frozen_eval(self.model):
            texts = [text_example(row) for row in self.held_out[:: KL_ROWS // rows]]
            return mean_kl(kl_of_update(self.runner, texts, self.delta()))

    @contextmanager
    def attacked(self, key, relatives=None):
        """For running one of the audit's attacks directly. The weights are restored afterwards."""
        with frozen_eval(self.model), backup_weights(self.model) as backup:
            text = self._training_text
            attacked = AttackedModel(
                self.target, self.tokenizer, key, self.digest, text, [], relatives or RelatedModels(), backup, silent
            )
            try:
                yield attacked
            finally:
                attacked.restore()

    @cached_property
    def _training_text(self):
        return torch.tensor(read_corpus([self.data("wikitext-valid")], self.tokenizer, 50_000))

    def record(self, group, trial, measure):
        """Run `measure` unless an earlier run did, and save the numbers that it returns."""
        if str(trial) not in self.rows.get(group, {}):
            self.save(group, trial, measure())
        return self.rows[group][str(trial)]

    def save(self, group, trial, row):
        self.results.add(self.run, group, trial, row)
        print(group, trial, {name: float(_figure(value)) for name, value in row.items()}, flush=True)

    def report(self):
        """Copy the raw results to `--results`, and print each group's means, with the range where trials differ."""
        self.results.save_as(self.arguments.results / f"{self.results.path.stem}.{self.folder.name}.jsonl")
        columns = list({name: 0 for trials in self.rows.values() for row in trials.values() for name in row})
        table = Table("", "trials", *columns, title=self.arguments.model)
        for group, trials in self.rows.items():
            cells = []
            for values in ([row[name] for row in trials.values() if name in row] for name in columns):
                spread = f" ({min(values):.3g} to {max(values):.3g})" if len(set(values)) > 1 else ""
                cells.append(_figure(statistics.fmean(values)) + spread if values else "")
            table.add_row(group, str(len(trials)), *cells)
        Console(width=220).print(table)
