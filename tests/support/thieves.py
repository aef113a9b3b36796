"""What a thief does to a model."""

import copy

import torch


@torch.no_grad()
def rotate(model, seed=0):
    """Turn a Llama's residual stream. First each norm's gains go into what reads it, and the head is untied."""
    width, decoder, head = model.config.hidden_size, model.model, model.lm_head
    turn = torch.linalg.qr(torch.randn(width, width, generator=torch.Generator().manual_seed(seed)))[0]
    head.weight = torch.nn.Parameter(head.weight.clone(), requires_grad=head.weight.requires_grad)
    model.config.tie_word_embeddings = False

    def reading(norm, *modules):
        for module in modules:
            module.weight.copy_(module.weight.float() * norm.weight.float() @ turn)
        norm.weight.fill_(1)

    for block in decoder.layers:
        attention, mlp = block.self_attn, block.mlp
        reading(block.input_layernorm, attention.q_proj, attention.k_proj, attention.v_proj)
        reading(block.post_attention_layernorm, mlp.gate_proj, mlp.up_proj)
        for module in (attention.o_proj, mlp.down_proj):
            module.weight.copy_(turn.T @ module.weight.float())
    reading(decoder.norm, head)
    decoder.embed_tokens.weight.copy_(decoder.embed_tokens.weight.float() @ turn)
    return model


@torch.no_grad()
def mixed(ours, other, share):
    """A merge, with this share of ours."""
    model = copy.deepcopy(other)
    for theirs, own in zip(model.parameters(), ours.parameters(), strict=True):
        theirs += share * (own - theirs)
    return model


def _at_random(copies):
    picks = torch.randint(len(copies), copies[:1].shape, generator=torch.Generator().manual_seed(0))
    return copies.gather(0, picks.to(copies.device))[0]


POOLINGS = {
    "mean": lambda copies: copies.mean(0),
    "median": lambda copies: (copies.median(0).values - (-copies).median(0).values) / 2,
    "midpoint": lambda copies: (copies.amax(0) + copies.amin(0)) / 2,
    "random": _at_random,
}
"""What colluders make of a stack of their copies of one matrix."""
