"""Write the card that the publishing pipeline makes for a marked model, by a dry run."""

from pathlib import Path

from benchmarks.common import Bench, parser
from editmark_hf import push_to_hub

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("name", help="the card's file name in model_cards/, and its example repo's")
    bench = Bench("cards", options.parse_args())
    with bench.marked(32, bench.arguments.seeds[0]) as (key, _):
        card = push_to_hub(bench.model, bench.tokenizer, f"example/{bench.arguments.name}", key, dry_run=True).card
    (Path(__file__).parent.parent / "model_cards" / f"{bench.arguments.name}.md").write_text(card, encoding="utf-8")
