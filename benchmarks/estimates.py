"""The memory that marking is estimated to need, at the shapes of released models. Nothing is run."""

from benchmarks.common import Bench, parser
from editmark_hf.engine.memory import estimate_memory
from editmark_hf.modeling.edit_target import find_edit_target
from tests.support import shapes

LARGER = {
    "Qwen2.5-32B": (5120, 27_648, 64, 40, 152_064),
    "Llama-3-70B": (8192, 28_672, 80, 64, 128_256),
}
SETTINGS = ("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads", "vocab_size")

if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model="shapes")
    bench = Bench("estimates", options.parse_args())
    models = {name: shapes.model(name, "meta") for name in shapes.SHAPES}
    for name, sizes in LARGER.items():
        models[name] = shapes.model("Llama-3-8B", "meta", **dict(zip(SETTINGS, sizes, strict=True)))
    for name, model in models.items():
        estimate = estimate_memory(find_edit_target(model))
        bench.save(name, 0, {part: size / 1e9 for part, size in vars(estimate).items()})
    bench.report()
