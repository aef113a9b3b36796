"""The thief who knows our code and has the public base, but no key. The owner's model is a sealed fine-tune of it."""

import math
from dataclasses import replace
from functools import cached_property, partial

import torch

from benchmarks.common import BASE, CHAT, parser
from benchmarks.evidence import Evidence
from benchmarks.replies import Replies
from editmark_hf import WatermarkKey, verify_model
from editmark_hf.editor import calibration
from editmark_hf.engine.batches import text_example
from editmark_hf.engine.divergence import ReferenceLogprobs
from editmark_hf.io.progress import silent
from editmark_hf.modeling import weights
from editmark_hf.scheme.key import patterns_of
from editmark_hf.seal.embed import SealCalibration, fit_owner_seal, sealed_parameters
from editmark_hf.suspects.model import ModelSuspect

RANK = 64


class Adaptive(Replies, Evidence):
    """`sibling` is the public base."""

    @cached_property
    def own_text(self):
        return calibration.sample_texts(self.unmarked, self.tokenizer, 48, torch.Generator().manual_seed(9), silent, 32)

    def guessed_seal(self, attacked):
        """Run our calibration on the stolen model, under any key. That gives the seal's scales, and not its signs."""
        reference = ReferenceLogprobs(attacked.runner, [*map(text_example, self.own_text[:10])])
        text = SealCalibration(self.own_text[10:], reference, weights.checksum(self.model))
        patterns = patterns_of(WatermarkKey.generate(self.config(32, 999)))
        return fit_owner_seal(patterns, self.tokenizer, text, attacked.backup, silent)


def differences(bench, attacked, projections):
    """Yield each matrix's difference from the public base, and then put what it has become back on the base."""
    for projection in projections:
        base = bench.sibling.get_parameter(projection.parameter)
        difference = attacked.take(projection.parameter).float() - base
        yield projection, projection.matrices(difference)[0]
        weights.write(bench.model, projection.parameter, base + difference)


def bias_out(bench, attacked, direction):
    """The head's difference from the base, times the mean hidden state, is the bias and the fine-tune's own shift."""
    rows = [torch.tensor([row], device=bench.model.device) for row in bench.own_text]
    mean = torch.cat([bench.model.base_model(row).last_hidden_state[0] for row in rows]).float().mean(0)
    for _, head in differences(bench, attacked, sealed_parameters(bench.model)[-1:]):
        head -= torch.outer(head @ mean, direction.to(mean) / (direction.to(mean) @ mean))


def without_bias(bench, attacked):
    bias_out(bench, attacked, bench.guessed_seal(attacked).bias.direction)


def without_likely_signs(bench, attacked):
    """Subtract each weight's posterior mean, taking the fine-tune for Gaussian noise of a size for each row."""
    scales = bench.guessed_seal(attacked).channel_scales
    for projection, difference in differences(bench, attacked, scales):
        size = torch.outer(scales[projection].outputs, scales[projection].inputs).to(difference)
        variance = (difference.square() - size.square()).mean(1, keepdim=True).clamp(min=1e-12)
        difference -= size * torch.tanh(size * difference / variance)


def strongest(difference, rank=RANK):
    left, values, right = torch.linalg.svd(difference, full_matrices=False)
    return left[:, :rank] * values[:rank] @ right[:rank]


def cancelled(bench, attacked, seal=None):
    """Keep each difference's strongest directions, and subtract as much of the rest as cancels the seal in those.

    The thief learns how much of a seal those directions keep by adding one of their own.
    """
    seal = replace(seal or bench.guessed_seal(attacked), bias=None)
    for projection, difference in differences(bench, attacked, seal.channel_scales):
        own = projection.matrices(seal.applied(projection, 0 * bench.sibling.get_parameter(projection.parameter)))[0]
        kept = strongest(difference)
        share = ((strongest(difference + own) - kept) * own.sign()).sum() / own.abs().sum()
        difference.copy_(kept - share / (1 - share) * (difference - kept))


def both(bench, attacked):
    seal = bench.guessed_seal(attacked)
    cancelled(bench, attacked, seal)
    bias_out(bench, attacked, seal.bias.direction)


def the_base(bench, attacked):
    for _, difference in differences(bench, attacked, sealed_parameters(bench.model)):
        difference.zero_()


THEFTS = {
    "nothing": lambda bench, attacked: None,
    "the bias taken out": without_bias,
    "the likely signs subtracted": without_likely_signs,
    f"rank {RANK} kept, and the seal in it cancelled": cancelled,
    "that, and the bias taken out": both,
    "every matrix from the base": the_base,
}


def stolen(bench, seed, name):
    _ = bench.examples  # The replies of the unsealed model.
    with bench.marked(32, seed, "seal") as (key, _), bench.attacked(key) as attacked:
        before = bench.predictions()
        THEFTS[name](bench, attacked)
        found = verify_model(bench.model, bench.tokenizer, key, evidence="weights", original=bench.unmarked)
        one = found.evidence["weights"]
        row = {
            "provable": found.provable,
            "weights": math.log10(one.p_value_alone),
            "original": math.log10(one.p_value),
        }
        row |= bench.judged(ModelSuspect(bench.model, bench.tokenizer), key, f"adaptive {name} {seed}", 6250)
        return row | bench.damage(before)


def merged_lora(bench, rank):
    """Save the model with its fine-tune cut to a low rank, as a merged LoRA's is, and return the folder."""
    folder = bench.folder / f"rank-{rank}"
    if not (folder / "tokenizer.json").exists():
        with bench.attacked(WatermarkKey.generate(bench.config(32, 999))) as attacked:
            for _, difference in differences(bench, attacked, sealed_parameters(bench.model)):
                difference.copy_(strongest(difference, rank))
            bench.model.save_pretrained(folder)
        bench.tokenizer.save_pretrained(folder)
    return str(folder)


if __name__ == "__main__":
    options = parser(__doc__)
    options.set_defaults(model=CHAT, dtype="float32")
    options.add_argument("--sibling", default=BASE, help="the public base")
    options.add_argument("--thefts", nargs="*", choices=THEFTS, default=list(THEFTS))
    options.add_argument("--lora", type=int, metavar="RANK", help="the owner's fine-tune has only this rank")
    arguments = options.parse_args()
    if arguments.lora:
        arguments.model = merged_lora(Adaptive("adaptive", arguments), arguments.lora)
    bench = Adaptive("adaptive", arguments)
    for seed in arguments.seeds:
        for name in arguments.thefts:
            bench.record(name, seed, partial(stolen, bench, seed, name))
    bench.report()
