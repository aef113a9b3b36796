"""Public evaluation data, by name through `datasets`, or from a folder. docs/benchmarks.md gives the credits."""

import json
from itertools import groupby, islice

FILES = {
    "wikitext-test": "wikitext2-test.txt",
    "wikitext-valid": "wikitext2-valid.txt",
    "blimp": "blimp.jsonl",
    "mmlu": "mmlu.jsonl",
    "truthfulqa": "truthfulqa-mc.jsonl",
    "sst2-train": "sst2-train.tsv",
    "sst2-dev": "sst2-dev.tsv",
    "facts": "known-facts.jsonl",
}


def _from_file(path):
    text = path.read_text(encoding="utf-8-sig")
    if path.suffix == ".txt":
        return text
    lines = [line for line in text.split("\n") if line.strip()]
    if path.suffix == ".jsonl":
        return [json.loads(line) for line in lines]
    return [{"sentence": sentence, "label": int(label)} for sentence, label in (line.split("\t") for line in lines)]


def _by_name(name):
    from datasets import get_dataset_config_names, load_dataset

    split = {"valid": "validation", "dev": "validation"}.get(name.partition("-")[2], name.partition("-")[2])
    if name.startswith("wikitext"):
        return "".join(load_dataset("Salesforce/wikitext", "wikitext-2-v1", split=split)["text"])
    if name.startswith("sst2"):
        return list(load_dataset("nyu-mll/glue", "sst2", split=split))
    if name == "blimp":
        paradigms = get_dataset_config_names("nyu-mll/blimp")
        return [pair for paradigm in paradigms for pair in load_dataset("nyu-mll/blimp", paradigm, split="train[:30]")]
    if name == "mmlu":
        subjects = groupby(load_dataset("cais/mmlu", "all", split="test"), lambda row: row["subject"])
        return [row for _, rows in subjects for row in islice(rows, 10)]
    if name == "truthfulqa":
        rows = load_dataset("truthfulqa/truthful_qa", "multiple_choice", split="validation")
        return [
            row | {"mc1_targets": dict(zip(*map(row["mc1_targets"].get, ("choices", "labels")), strict=True))}
            for row in rows
        ]
    rewrites = load_dataset("azhx/counterfact", split="test")["requested_rewrite"]
    return [row | {"template": row["prompt"], "attribute": row["target_true"]["str"]} for row in rewrites]


def load(name, folder):
    return _from_file(folder / FILES[name]) if folder else _by_name(name)
