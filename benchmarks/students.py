"""Students of another family and tokenizer, trained on a sealed model's text, and examined by their prose."""

import json
import random
from contextlib import nullcontext
from functools import partial

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.common import BASE, parser
from benchmarks.evidence import Evidence
from benchmarks.prose import under_other_keys
from editmark_hf import WatermarkKey
from editmark_hf.engine.frozen import frozen_eval
from editmark_hf.engine.precision import fast_dtype, working_precision
from editmark_hf.modeling import prompts
from editmark_hf.modeling.generation import generate
from editmark_hf.suspects.model import ModelSuspect
from editmark_hf.suspects.prose import transcript

TEXT_TOKENS = 96
BATCH = 128
ROW, ROWS, RATE = 128, 8, 1e-4
NUCLEUS = 4096  # Top-p keeps at most so many tokens, since sorting them all takes longer than the model does.
REQUESTS = ("{}", "{} Explain in detail.", "Write a short story that starts from this question: {}", "Discuss: {}")
# name: (whether the teacher is sealed, top-p, its text's share of the student's data)
STUDENTS = {
    "student": (True, 1, 1),
    "of the unsealed model": (False, 1, 1),
    "top-p 0.9": (True, 0.9, 1),
    "a tenth of its data": (True, 1, 0.1),
}


def nucleus(top_p, module, args, logits):
    likeliest = logits.float().softmax(-1).topk(NUCLEUS)
    last = (likeliest.values.cumsum(-1) < top_p).sum(-1, keepdim=True).clamp(max=NUCLEUS - 1)
    return logits.masked_fill(logits < logits.gather(-1, likeliest.indices.gather(-1, last)), -torch.inf)


def starts(bench, draw):
    """A chat model's requests are made from TruthfulQA's questions. A base model starts from a token of WikiText-2."""
    tokenizer = bench.tokenizer
    if not prompts.has_chat_template(tokenizer):
        words = tokenizer(bench.data("wikitext-valid")[:200_000].replace("<unk>", ""), verbose=False).input_ids
        return [("", [token]) for token in draw.sample(words, BATCH)]
    asked = [draw.choice(REQUESTS).format(row["question"]) for row in draw.sample(bench.data("truthfulqa"), BATCH)]
    rendered = (prompts.render(tokenizer, request, prompts.CHAT) for request in asked)
    encoded = (prompts.encode(tokenizer, text, prompts.CHAT) for text in rendered)
    return [(f"{request}\n\n", ids) for request, ids in zip(asked, encoded, strict=True)]


def teach(bench, path, tokens, top_p):
    """Return so many tokens of the model's text, at temperature 1. It is saved as it comes."""
    texts = json.loads(path.read_text()) if path.exists() else []
    head = bench.model.get_output_embeddings()
    is_chat = prompts.has_chat_template(bench.tokenizer)
    stops = prompts.stop_tokens(bench.tokenizer, prompts.CHAT if is_chat else prompts.RAW)
    truncating = head.register_forward_hook(partial(nucleus, top_p)) if top_p < 1 else nullcontext()
    with truncating, frozen_eval(bench.model), working_precision(bench.model):
        while sum(count for _, count in texts) < tokens:
            draw = random.Random(f"{path.name} {len(texts)}")
            openings, rows = zip(*starts(bench, draw), strict=True)
            generator = torch.Generator().manual_seed(draw.getrandbits(32))
            written = generate(bench.model, list(rows), TEXT_TOKENS, stops=stops, temperature=1.0, generator=generator)
            for opening, ids in zip(openings, written, strict=True):
                if sum(count for _, count in texts) < tokens:
                    texts.append((opening + bench.tokenizer.decode(ids, skip_special_tokens=True), len(ids)))
            path.write_text(json.dumps(texts))
    return [text for text, _ in texts]


def trained(bench, texts, tokens, seed):
    """Train the student once through the texts, with WikiText-2 for the rest of its `tokens`."""
    tokenizer = AutoTokenizer.from_pretrained(bench.arguments.student)
    model = AutoModelForCausalLM.from_pretrained(bench.arguments.student).to(bench.target.device).eval()
    ids = [token for text in texts for token in [tokenizer.eos_token_id, *tokenizer(text).input_ids]]
    ids += tokenizer(bench.data("wikitext-valid"), verbose=False).input_ids[:tokens]
    rows = torch.tensor(ids[: len(ids) // ROW * ROW]).view(-1, ROW)
    batches = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))].split(ROWS)
    optimiser = torch.optim.AdamW(model.parameters(), lr=RATE, fused=True)
    dtype = fast_dtype(model.device, torch.float32)
    for step, batch in enumerate(batches):
        optimiser.param_groups[0]["lr"] = RATE * min((step + 1) / 10, 1, 2 * (1 - step / len(batches)))
        with torch.autocast(model.device.type, dtype, enabled=dtype != torch.float32):
            loss = model(input_ids=batch.to(model.device), labels=batch.to(model.device)).loss
        loss.backward()
        optimiser.step()
        optimiser.zero_grad()
    return model.to(dtype), tokenizer


def student(bench, name, seed):
    """Return a student's folder, making it unless an earlier run did."""
    is_sealed, top_p, share = STUDENTS[name]
    folder = bench.saved(f"{name} {seed}").with_suffix(".student")
    if not (folder / "tokenizer.json").exists():
        tokens = bench.arguments.tokens
        with bench.marked(32, seed, "sealed") if is_sealed else nullcontext():
            texts = teach(bench, folder.with_suffix(".texts"), share * tokens, top_p)
        for part in trained(bench, texts, round((1 - share) * tokens), seed):
            part.save_pretrained(folder)
    return folder


def examined(bench, name, seed, by_probabilities):
    folder = student(bench, name, seed)
    model = AutoModelForCausalLM.from_pretrained(folder).to(bench.target.device)
    suspect = ModelSuspect(model, AutoTokenizer.from_pretrained(folder), shows_probabilities=by_probabilities)
    key = WatermarkKey.generate(bench.config(32, seed))
    return bench.judged(suspect, key, f"{name} {seed} {by_probabilities}", 25_000 if by_probabilities else 100_000)


def other_keys(bench, name, seed):
    _, passages = transcript.read(bench.saved(f"{name} {seed} True"))
    return under_other_keys(bench, f"{name}, under other keys", passages, bench.arguments.keys, 100)


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=BASE)
    options.add_argument("--student", default="distilbert/distilgpt2")
    options.add_argument("--students", nargs="*", choices=STUDENTS, default=list(STUDENTS))
    options.add_argument("--tokens", type=int, default=200_000, help="that the student is trained on")
    options.add_argument("--keys", type=int, default=10_000, help="for the student of the unsealed model")
    bench = Evidence("students", arguments := options.parse_args())
    for name in arguments.students:
        for seed in arguments.seeds:
            for evidence in ("probabilities", "text"):
                measure = partial(examined, bench, name, seed, evidence == "probabilities")
                bench.record(f"{name}, by its {evidence}", seed, measure)
            if not STUDENTS[name][0] and arguments.keys:
                bench.record(f"{name}, under other keys", seed, partial(other_keys, bench, name, seed))
    bench.report()
