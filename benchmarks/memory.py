"""Each phase's time and peak memory on a random bfloat16 model of Llama-3-8B's width and vocabulary.

Tokens and steps are cut, so the mark isn't expected to take. Run it once for each depth.
"""

import json
import os
import tempfile
import threading
import time
from itertools import islice

import psutil
import torch
from tokenizers import Tokenizer
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaConfig, PreTrainedTokenizerFast

from benchmarks.common import GPT2, Bench, parser
from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, apply_editmark, verify_text
from editmark_hf.editor import solver
from editmark_hf.models import memory
from editmark_hf.models.site import find_site
from editmark_hf.prose.requests import ordinary

VOCABULARY = 128_256


def wide_tokenizer():
    core = json.loads(AutoTokenizer.from_pretrained(GPT2).backend_tokenizer.to_str())
    core["model"]["vocab"] |= {f"spare{i}": i for i in range(len(core["model"]["vocab"]), VOCABULARY)}
    return PreTrainedTokenizerFast(tokenizer_object=Tokenizer.from_str(json.dumps(core)), eos_token="<|endoftext|>")


class Watch:
    """Samples memory, and files it under the phase that `apply_editmark` last reported."""

    def __init__(self, device):
        self.device, self.phase, self.seconds, self.peaks = device, "Preparing", {}, {}
        threading.Thread(target=self._sample, daemon=True).start()

    def __call__(self, phase, done, total):
        self.phase = phase if done < total else f"After: {phase.lower()}"

    def _sample(self):
        last = time.perf_counter()
        while self.phase:
            phase, now = self.phase, time.perf_counter()
            used = torch.cuda.memory_allocated() if self.device.type == "cuda" else psutil.Process().memory_info().rss
            self.peaks[phase] = max(self.peaks.get(phase, 0), used)
            self.seconds[phase], last = self.seconds.get(phase, 0) + now - last, now
            time.sleep(0.01)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--depth", type=int, default=2)
    options.add_argument("--tokens", type=int, default=768)
    options.add_argument("--steps", type=int, default=4)
    options.add_argument("--prose", action="store_true", help="read one full row of prose, in place of marking")
    options.set_defaults(model="Llama-3-8B's width")
    arguments = options.parse_args()
    bench = Bench("memory", arguments)
    shape = {"hidden_size": 4096, "intermediate_size": 14_336, "num_attention_heads": 32, "num_key_value_heads": 8}
    with torch.device(arguments.device or "cpu"):
        config = LlamaConfig(**shape, num_hidden_layers=arguments.depth, vocab_size=VOCABULARY)
        model = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    size, tokenizer = model.get_memory_footprint(), wide_tokenizer()
    print(memory.needs(find_site(model)).in_words)
    solver.ROBUST_ROUNDS, solver.BARE_ROUNDS = 1, 0
    watch = Watch(model.device)
    with tempfile.TemporaryDirectory() as os.environ["EDITMARK_CACHE"]:
        try:
            settings = WatermarkConfig("acme", 1, steps=arguments.steps, corpus_tokens=arguments.tokens)
            if arguments.prose:
                text = " ".join(islice(ordinary(), 12))
                verify_text([text], WatermarkKey.generate(settings), original=(model, tokenizer), progress=watch)
            else:
                apply_editmark(model, tokenizer, settings, progress=watch)
        except EditMarkError as error:
            if ("would do" if arguments.prose else "didn't take") not in str(error):
                raise
    watch.phase = None
    for phase, seconds in list(watch.seconds.items()):
        row = {"seconds": seconds, "GB over the weights": (watch.peaks[phase] - size) / 1e9, "weights, GB": size / 1e9}
        bench.save(f"{arguments.depth} layers: {phase}", 1, row)
    bench.report()
