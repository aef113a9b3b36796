"""Each phase's time and peak memory, the seal's too, on a random bfloat16 model of Llama-3-8B's width and vocabulary.

Tokens and steps are cut, so the mark isn't expected to take. Run it once for each depth.
"""

import json
from itertools import islice

import torch
from tokenizers import Tokenizer
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaConfig, PreTrainedTokenizerFast

from benchmarks.common import GPT2, Bench, parser
from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, apply_editmark, verify_text
from editmark_hf.editor import solver
from editmark_hf.marking.profiling import from_scratch
from editmark_hf.models import memory
from editmark_hf.models.phases import timing
from editmark_hf.models.site import find_site
from editmark_hf.prose.requests import ordinary

VOCABULARY = 128_256


def wide_tokenizer():
    core = json.loads(AutoTokenizer.from_pretrained(GPT2).backend_tokenizer.to_str())
    core["model"]["vocab"] |= {f"spare{i}": i for i in range(len(core["model"]["vocab"]), VOCABULARY)}
    return PreTrainedTokenizerFast(tokenizer_object=Tokenizer.from_str(json.dumps(core)), eos_token="<|endoftext|>")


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
    with from_scratch(), timing([model.device]) as watch:
        try:
            settings = WatermarkConfig("acme", 1, steps=arguments.steps, corpus_tokens=arguments.tokens, seal=True)
            if arguments.prose:
                text = " ".join(islice(ordinary(), 12))
                verify_text([text], WatermarkKey.generate(settings), original=(model, tokenizer), progress=watch)
            else:
                apply_editmark(model, tokenizer, settings, progress=watch)
        except EditMarkError as error:
            if ("would do" if arguments.prose else "didn't take") not in str(error):
                raise
    for name, phase in watch.phases.items():
        used = phase.process_bytes - size if phase.device_bytes is None else phase.device_bytes
        row = {"seconds": phase.seconds, "GB over the weights": used / 1e9, "weights, GB": size / 1e9}
        bench.save(f"{arguments.depth} layers: {name}", 1, row)
    bench.report()
