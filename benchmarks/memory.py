"""Each phase's time and peak memory, on a random bfloat16 model of Llama-3-8B's width and vocabulary.

It is sealed and marked as a chat model, in one round. Run it once for each depth.
"""

from itertools import islice

from transformers import AutoTokenizer

from benchmarks.common import CHAT, GPT2, Bench, parser
from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, apply_editmark, verify_text
from editmark_hf.engine import memory
from editmark_hf.marking.profiling import from_scratch, time_phases
from editmark_hf.modeling.edit_target import find_edit_target
from editmark_hf.suspects.prose.default_prompts import default_prompts
from tests.support import shapes

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--depth", type=int, default=2)
    options.add_argument("--steps", type=int, help="by default, as many as a large model takes")
    options.add_argument("--prose", action="store_true", help="read one full row of prose, in place of marking")
    options.set_defaults(model="Llama-3-8B-wide")
    arguments = options.parse_args()
    bench = Bench("memory-prose" if arguments.prose else "memory", arguments)
    model = shapes.model("Llama-3-8B", arguments.device or "cpu", num_hidden_layers=arguments.depth)
    tokenizer = shapes.widened(
        AutoTokenizer.from_pretrained(GPT2 if arguments.prose else CHAT), model.config.vocab_size
    )
    size = model.get_memory_footprint()
    estimate = memory.estimate_memory(find_edit_target(model))
    bench.save("the estimate for marking", 0, {"GB over the weights": sum(vars(estimate).values()) / 1e9})
    with from_scratch(), shapes.learning_at_once(), time_phases([model.device]) as watch:
        try:
            settings = WatermarkConfig("acme", 1, steps=arguments.steps, seal=True)
            if arguments.prose:
                text = " ".join(islice(default_prompts(), 12))
                verify_text([text], WatermarkKey.generate(settings), original=(model, tokenizer), progress=watch)
            else:
                apply_editmark(model, tokenizer, settings, progress=watch)
        except EditMarkError as error:
            if "would do" not in str(error):
                raise
    for name, phase in watch.phases.items():
        used = phase.process_bytes - size if phase.device_bytes is None else phase.device_bytes
        row = {"seconds": phase.seconds, "GB over the weights": used / 1e9, "weights, GB": size / 1e9}
        bench.save(f"{arguments.depth} layers: {name}", 0, row)
    bench.report()
