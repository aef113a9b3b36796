import random

import pytest
import torch

from editmark_hf.modeling.generation import generate, sampled_label_gradient, shared_prefix_lengths
from tests.support import architectures, shapes, tiny

PROMPTS = [[0, 5, 6, 7, 8, 20], [0, 5, 6, 7, 9, 21, 22, 23], [0, 30, 31, 40], [0, 30, 31, 41, 42]]


def read_tokens(model, **how):
    sizes = []
    with model.get_input_embeddings().register_forward_pre_hook(lambda _, args: sizes.append(args[0].numel())):
        return generate(model, PROMPTS, 6, **how), sum(sizes)


@pytest.mark.parametrize(
    ("family", "settings", "shares"),
    [
        ("llama", {}, True),
        ("gpt2", {}, True),
        ("mistral", {"sliding_window": 3}, False),
        ("gpt_neo", {}, False),
        ("lfm2", {}, False),
        ("bloom", {}, False),
    ],
)
def test_shared_prefixes_are_read_once_where_that_changes_no_reply(family, settings, shares):
    model, prefixes = tiny.model(family, initializer_range=0.3, **settings), shared_prefix_lengths(PROMPTS, "aabb")
    (plain, all_tokens), (shared, tokens) = read_tokens(model), read_tokens(model, prefixes=prefixes)
    assert (prefixes, shared, tokens < all_tokens) == ([4, 4, 3, 3], plain, shares)


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_padding_is_mostly_not_read_and_changes_no_reply(family):
    model, chance = tiny.model(family, initializer_range=0.3), random.Random(0)
    prompts = [[0, 5, 6, *chance.choices(range(7, 900), k=length)] for length in [1] * 10 + [9, 12] * 5 + [30]]
    with shapes.counting(model) as work:
        replies = generate(model, prompts, 4, prefixes=[3] * len(prompts))
    assert replies == [generate(model, [prompt], 4)[0] for prompt in prompts]
    assert work.tokens < 0.6 * 33 * len(prompts)


def test_the_head_gets_one_block_of_memory():
    """Given a strided slice, torch copies a frozen head once for each prompt: 3 GB for 58 prompts of SmolLM2-135M."""
    model, seen = tiny.model(), []
    model.lm_head.register_forward_hook(lambda _, args, output: seen.append(args[0].is_contiguous()))
    generate(model, PROMPTS, 2, prefixes=shared_prefix_lengths(PROMPTS, "aabb"))
    assert (seen, model.lm_head._forward_pre_hooks) == ([True] * 3, {})


def test_surprise_is_the_gradient_for_labels_drawn_from_the_logits():
    logits = torch.tensor([[1.0, 0.0, -1.0]]).repeat(4000, 1).requires_grad_()
    gradient = sampled_label_gradient(logits, torch.Generator().manual_seed(0))
    labels = gradient.argmin(1)
    torch.nn.functional.cross_entropy(logits, labels, reduction="sum").backward()
    torch.testing.assert_close(gradient, logits.grad)
    assert gradient.mean(0).abs().max() < 0.03


def test_a_model_that_counts_padding_as_positions_gets_none():
    model = architectures.model("bart")
    rows = [[5, 6, 7], [8, 9, 10, 11, 12, 13], [14, 15, 16]]
    together = generate(model, rows, 6, enough=lambda row, tokens: len(tokens) > 2 + row)
    assert together == [generate(model, [row], 3 + index)[0] for index, row in enumerate(rows)]
