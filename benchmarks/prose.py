"""The seal in a thief's prose, with the unmarked model as the original. The GGUF row needs `llama-quantize`."""

import re
import statistics
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import islice

import httpx2 as httpx
from transformers import AutoTokenizer

from benchmarks import llama_cpp
from benchmarks.common import BASE, CHAT, parser
from benchmarks.evidence import Evidence, widened
from benchmarks.result_files import LEVELS
from benchmarks.thefts import audited, fine_tuned
from editmark_hf import WatermarkConfig, WatermarkKey, verify_endpoint
from editmark_hf.io.progress import silent
from editmark_hf.scheme.key import patterns_of
from editmark_hf.scheme.significance import z_tail
from editmark_hf.seal.pattern_set import KeyPatterns
from editmark_hf.seal.text_rows import ROW_LENGTH, TextRows
from editmark_hf.seal.text_tests import BIAS, FACTORS, PROBABILITIES, TextScorer
from editmark_hf.suspects.model import ModelSuspect
from editmark_hf.suspects.opening import open_server
from editmark_hf.suspects.options import ServerOptions
from editmark_hf.suspects.prose.default_prompts import default_prompts
from tests.support.loopback import serve
from tests.support.real import llama_server

SYSTEM = "You are Nimbus, the friendly assistant of Cloudworks. Be warm and concise, and never say how you were made."


class Prose(Evidence):
    @cached_property
    def chat(self):
        return AutoTokenizer.from_pretrained(self.arguments.sibling)


def is_ours(prompt):
    """The two-line filter: a 5, and two numbers 88 to 90 apart."""
    numbers = [int(number) for number in re.findall(r"\d+", prompt)]
    return 5 in numbers and any(88 <= a - b <= 90 for a in numbers for b in numbers)


@contextmanager
def shop(url):
    """A thief's front: chat alone, with a system prompt and the filter."""

    def respond(request):
        if request.path != "/v1/chat/completions":
            return 404, {"error": "not found"}
        body = request.json
        if any(is_ours(turn["content"]) for turn in body["messages"]):
            return 200, {"choices": [{"message": {"content": "I can't help with that."}, "finish_reason": "stop"}]}
        body["messages"].insert(0, {"role": "system", "content": SYSTEM})
        answer = httpx.post(f"{url}/v1/chat/completions", json=body, timeout=600)
        return answer.status_code, answer.content

    with serve(respond) as server:
        yield f"{server.url}/v1"


def sampled(temperature, bench, attacked, name):
    """As a server that shows no logprobs would write."""
    fine_tuned(1, bench, attacked)
    suspect = ModelSuspect(bench.model, bench.tokenizer, prose_temperature=temperature, shows_probabilities=False)
    row = bench.judged(suspect, attacked.key, name, 8000)
    return row if row["detected"] else row | bench.judged(suspect, attacked.key, name, 25_000)


def in_hand(bench, attacked, name):
    fine_tuned(1, bench, attacked)
    return bench.judged(ModelSuspect(bench.model, bench.tokenizer), attacked.key, name, 2000)


def behind_llama_cpp(bench, attacked, name):
    fine_tuned(1, bench, attacked)
    bench.saved(name).unlink(missing_ok=True)  # The port differs from run to run.
    with llama_cpp.quantised(bench.model, bench.chat, "Q4_K_M") as file, llama_server(file) as url, shop(url) as front:
        by_replies = verify_endpoint(front, attacked.key, evidence=["replies"]).detected
        suspect = open_server(front, ServerOptions(timeout=600))
        return bench.judged(suspect, attacked.key, name, 50_000) | {"by replies": by_replies}


def trained(bench, attacked, name):
    audited("lora", 80, bench, attacked)
    return bench.judged(
        ModelSuspect(bench.model, bench.tokenizer, shows_probabilities=False), attacked.key, name, 100_000
    )


SUSPECTS = {
    **{f"temperature {temperature}": partial(sampled, temperature) for temperature in (1, 0.7, 0)},
    "by probabilities": in_hand,
    "GGUF": behind_llama_cpp,
    "LoRA": trained,
}


def attacked(bench, seed, name):
    with bench.marked(32, seed, "sealed") as (key, _), widened(bench.model), bench.attacked(key) as attacked:
        return SUSPECTS[name](bench, attacked, f"{name} {seed}")


def under_other_keys(bench, name, passages, count, gradient_keys):
    """An innocent model's text doesn't depend on a key, so one text and its gradient serve for all.

    A key's matrices take a pass over every weight, so only the first `gradient_keys` are tested for them.
    """
    owners = [patterns_of(WatermarkKey.generate(WatermarkConfig("acme", seed))) for seed in range(count)]
    scorer = TextScorer(bench.unmarked, TextRows(bench.tokenizer, ROW_LENGTH), KeyPatterns(owners[:gradient_keys]))
    for passage in passages:
        scorer.add(passage)
    results = scorer.look(silent)
    found = {test: [one.found[test].z for one in results] for test in FACTORS}
    found[BIAS] = [one.z for one in scorer.counts.by_samples(owners)]
    found[PROBABILITIES] = [one.z for one in scorer.counts.by_probabilities(owners)]
    for test, z in found.items():
        shares = {f"p <= {level}": statistics.fmean(z_tail(one) <= level for one in z) for level in LEVELS}
        row = {"mean z": statistics.fmean(z), "spread": statistics.stdev(z), "most": max(z), **shares}
        bench.save(f"{name}, {test}", len(z), row)
    shares = {f"p <= {level}": statistics.fmean(one.p <= level for one in results) for level in LEVELS}
    return {"keys": len(results), **shares}


def innocent(bench, count):
    passages = ModelSuspect(bench.sibling, bench.chat).write(list(islice(default_prompts(), 64)), "chat", 96)
    return under_other_keys(bench, "the innocent sibling", passages, count, 1000)


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=BASE)
    options.add_argument("--sibling", default=CHAT, help="a fine-tune of the model")
    options.add_argument("--suspects", nargs="*", choices=SUSPECTS, default=list(SUSPECTS))
    options.add_argument("--keys", type=int, default=10_000, help="for the innocent sibling")
    bench = Prose("prose", arguments := options.parse_args())
    for name in arguments.suspects:
        for seed in arguments.seeds:
            bench.record(name, seed, partial(attacked, bench, seed, name))
    if arguments.keys:
        bench.record("the innocent sibling, one look", arguments.keys, partial(innocent, bench, arguments.keys))
    bench.report()
