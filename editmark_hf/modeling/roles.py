"""A matrix's role in the seal, by its name and shape, and how a fused matrix divides into several.

A loaded model and a file, in any format, are judged by these same rules. `down_proj` has its own, in `projections.py`.
"""

import re
from typing import NamedTuple

from ..scheme.patterns import TOKENS_PER_BLOCK, Role

ROLE_NAMES = {
    Role.QUERY: "q_proj",
    Role.KEY: "k_proj",
    Role.VALUE: "v_proj",
    Role.OUTPUT: "o_proj",
    Role.GATE: "gate_proj",
    Role.UP: "up_proj",
    Role.DOWN: "down_proj",
    Role.OTHER: "other matrices",
    Role.EMBEDDINGS: "embeddings",
    Role.HEAD: "lm_head",
}
"""How a verdict names each role, whatever the model calls it."""

READS_THE_STREAM = (Role.QUERY, Role.KEY, Role.VALUE, Role.GATE, Role.UP)  # Their inputs have the hidden size.
QKV = (Role.QUERY, Role.KEY, Role.VALUE)
GATE_UP = (Role.GATE, Role.UP)

# Each pattern matches the last word of a module's name, as transformers, the model's makers or llama.cpp spell it.
_ROLES_BY_NAME: dict[str, tuple[Role, ...]] = {
    r"q_proj|query|wq|attn_q": (Role.QUERY,),
    r"k_proj|key|wk|attn_k": (Role.KEY,),
    r"v_proj|value|wv|attn_v": (Role.VALUE,),
    r"qkv_proj|query_key_value|c_attn|[Ww]qkv|W_pack|attn_qkv": QKV,
    r"o_proj|out_proj|dense|c_proj|wo|attn_output|ssm_out": (Role.OUTPUT,),
    r"gate_proj|w1|ffn_gate(_exps|_shexp)?": (Role.GATE,),
    r"up_proj|w3|c_fc|fc1|fc_in|dense_h_to_4h|ffn_up(_exps|_shexp)?": (Role.UP,),
    r"gate_up_proj|input_linear|ffn_gate_up_exps": GATE_UP,
}
ROLE_WORDS = "|".join(_ROLES_BY_NAME)
# A small change to a router sends a token to another expert altogether.
_ROUTER = re.compile(r"router|(^|\.|expert_)gate($|\.)|gate_inp")


class Piece(NamedTuple):
    """The outputs of a stored matrix, from `start` to `stop`, that make one matrix of the seal."""

    role: Role
    start: int
    stop: int
    block_offset: int = 0  # Added to the block's number.


def roles_of(module: str) -> tuple[Role, ...]:
    """Return the roles of a block's matrix, which is no `down_proj`: one, several if fused, or none for a router."""
    if _ROUTER.search(module):
        return ()
    word = module.rpartition(".")[2]
    return next((roles for name, roles in _ROLES_BY_NAME.items() if re.fullmatch(name, word)), (Role.OTHER,))


def split_outputs(roles: tuple[Role, ...], outputs: int, queries: int, neurons: int | None) -> tuple[Piece, ...]:
    """Divide a matrix's outputs among its roles, so that its seal outlasts fusing and splitting.

    `queries` is how many inputs the block's `o_proj` has, and `neurons` how many the `down_proj` that this matrix
    feeds. A matrix whose roles are interleaved, head by head or neuron by neuron, is divided in the same way. It is
    then found as long as it stays fused.
    """
    if roles == QKV and queries < outputs:
        values_start = (queries + outputs) // 2
        edges = [0, queries, values_start, outputs]
    elif roles == GATE_UP or (roles[0] in GATE_UP and neurons and outputs == 2 * neurons):
        roles = GATE_UP
        edges = [0, outputs // 2, outputs]
    else:
        edges = [0, outputs]
    return tuple(Piece(*piece) for piece in zip(roles, edges, edges[1:], strict=False) if piece[1] < piece[2])


def split_tokens(role: Role, tokens: int) -> tuple[Piece, ...]:
    """Divide the rows of the embeddings or the head into blocks. Tokens that are added later change no other's."""
    starts = enumerate(range(0, tokens, TOKENS_PER_BLOCK))
    return tuple(Piece(role, start, min(tokens, start + TOKENS_PER_BLOCK), block) for block, start in starts)


def other_slot(outputs: int, inputs: int) -> int:
    """Return the slot of a matrix of no known role. Formats rename such matrices, and keep their sizes."""
    return outputs * inputs % (1 << 31)
