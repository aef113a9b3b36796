"""Write into `model_cards/` the card that a publish makes for a marked and sealed model, by a dry run."""

from pathlib import Path

from benchmarks import adapters
from benchmarks.common import Bench, parser
from benchmarks.result_files import ROOT
from editmark_hf import WatermarkKey, push_to_hub


def write_card(model, tokenizer, key, name):
    card = push_to_hub(model, tokenizer, f"example/{name}", key, dry_run=True).card
    (ROOT / "model_cards" / f"{name}.md").write_text(card, encoding="utf-8")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--adapter", action="store_true", help="for the LoRA that the `adapters` benchmark marks")
    arguments = options.parse_args()
    name, seed = Path(arguments.model).name, arguments.seeds[0]
    if arguments.adapter:
        bench = adapters.Adapters(arguments)
        bench.record("adapter", seed, lambda: adapters.mark(bench, seed, whole=False))
        key = WatermarkKey.generate(bench.config(32, seed, "sealed"))
        write_card(bench.with_adapter(bench.folder / f"marked-{seed}"), bench.tokenizer, key, f"{name}-LoRA")
    else:
        bench = Bench("cards", arguments)
        with bench.marked(32, seed, "sealed") as (key, _):
            write_card(bench.model, bench.tokenizer, key, name)
