"""What a mark does to the replies of a model that sees, on photographs and screenshots that the editor never saw.

The photographs come with scikit-image, which `make bench` installs. The screenshots are taken with `chromium`.
"""

import subprocess
from contextlib import nullcontext
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

from PIL import Image
from transformers import AutoProcessor

from benchmarks.common import parser
from benchmarks.replies import ATTACKS, Replies
from editmark_hf import apply_editmark
from editmark_hf.editor import image_retain_set
from editmark_hf.editor.image_retain_set import ImageDamage
from editmark_hf.engine import divergence
from editmark_hf.engine.frozen import frozen_eval
from editmark_hf.io.progress import silent
from editmark_hf.modeling import images

ROOT = Path(__file__).parent.parent
PHOTOGRAPHS = ("astronaut.png", "coffee.png", "chelsea.png", "rocket.jpg", "coins.png", "motorcycle_left.png")
PAGES = ("LICENSE", "docs/images/how-it-works.svg", "examples/demo.py", "tests/samples/v1")
ABOUT_PHOTOGRAPHS = (
    "What is in this photo?",
    "Write alt text for the image.",
    "How many things of the same kind do you see?",
    "Is it indoors or outdoors?",
    "Which colours stand out?",
)
ABOUT_SCREENSHOTS = (
    "What is on this screen?",
    "What does the first line say?",
    "Which numbers appear here?",
    "Who would use this, and for what?",
    "Give this a short title.",
)


class Images(Replies):
    @cached_property
    def processor(self):
        return AutoProcessor.from_pretrained(self.arguments.model)

    def _screenshot(self, page):
        path = self.folder / f"{Path(page).name}.png"
        if not path.exists():
            options = ["--headless", "--no-sandbox", "--window-size=1024,768", f"--screenshot={path}"]
            shown = ROOT / page
            if shown.is_file() and shown.suffix != ".svg":  # Chromium would download it under its own name.
                (shown := self.folder / f"{shown.name}.txt").write_bytes((ROOT / page).read_bytes())
            subprocess.run(["chromium", *options, shown.absolute().as_uri()], check=True, capture_output=True)
        return Image.open(path).convert("RGB")

    def _measure(self, processor, requests):
        outputs = {}
        with images.remembering_images(self.model, outputs):
            embeddings, rows = image_retain_set.encode_requests(self.model, processor, requests, silent)
        with images.extra_tokens(self.model, embeddings):
            examples = image_retain_set.with_replies(self.model, self.tokenizer, rows, silent)
        for example in examples[:: len(ABOUT_PHOTOGRAPHS)]:
            print("  reply:", repr(self.tokenizer.decode(example.ids[example.prompt_length :])), flush=True)
        damage = ImageDamage.of(self.model, processor, requests, examples)
        damage.tower_outputs = outputs
        damage.remember()
        return damage

    @cached_property
    def groups(self):
        """The unmarked model's predictions. Few images are cut into tiles, which takes 13 to 17 times as long."""
        data = Path(find_spec("skimage").origin).with_name("data")
        photographs = [(Image.open(data / name).convert("RGB"), ABOUT_PHOTOGRAPHS) for name in PHOTOGRAPHS]
        screenshots = [(self._screenshot(page), ABOUT_SCREENSHOTS) for page in PAGES]
        whole = images.without_tiling(self.processor)
        with frozen_eval(self.model):
            return {
                "photographs": self._measure(whole, photographs),
                "screenshots": self._measure(whole, screenshots),
                "in tiles": self._measure(self.processor, [photographs[1], screenshots[0]]),
            }

    @cached_property
    def before(self):
        return self.predictions()


def marked(bench, seed, with_images):
    groups, before = bench.groups, bench.before
    with (
        bench.restoring(),
        nullcontext() if with_images else patch.object(images, "image_processor_for", return_value=None),
    ):
        result = apply_editmark(bench.model, bench.processor, bench.config(32, seed))
        row = {"seconds": result.timings["total"], "rounds": result.rounds, "text, reported": result.kl}
        if with_images:
            row |= {"reported, first token": result.image_first_token_kl, "reported, reply": result.image_kl}
        with frozen_eval(bench.model):
            for name, damage in groups.items():
                token_kls = damage.token_kls()
                row[f"{name}, first token"] = divergence.first_token_mean_kl(token_kls)
                row[f"{name}, reply"] = divergence.mean_kl(token_kls)
        row |= {f"text, {name}": value for name, value in bench.damage(before).items()}
        with bench.attacked(result.key) as attacked:
            return row | {f"Q4_0, {name}": value for name, value in ATTACKS["Q4_0"](bench, attacked).items()}


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model="HuggingFaceTB/SmolVLM-256M-Instruct", dtype="float32")
    options.add_argument("--without", type=int, nargs="*", default=[], help="seeds to mark with no images retained")
    bench = Images("images", options.parse_args())
    for seed in bench.arguments.seeds:
        bench.record("marked", seed, partial(marked, bench, seed, with_images=True))
    for seed in bench.arguments.without:
        bench.record("no images retained", seed, partial(marked, bench, seed, with_images=False))
    bench.report()
