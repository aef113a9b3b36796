"""A loaded model as a suspect: generating its replies, its logprobs and its free text."""

import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
import transformers

from ..checkpoints.formats.lora_reader import LoraTensorReader
from ..checkpoints.formats.reader import ModelTensorReader, TensorReader
from ..engine.frozen import frozen_eval
from ..engine.precision import fast_attention, working_precision
from ..errors import EditMarkError
from ..io.records import Passage
from ..modeling import lora, prompts
from ..modeling.generation import context_length, generate, input_device
from ..modeling.preparation import require_causal, require_matching_tokenizer, text_model_and_tokenizer
from ..modeling.vocabulary import token_bytes
from ..scheme.generator import Question
from . import logprobs
from .asking import is_unfinished
from .base import Reply, Scorer, Scores, Suspect, SuspectInfo, UncertainReply, as_raw_prompt
from .parsing import lists, thoughts
from .prose import probabilities

KnownReplies = dict[tuple[int, ...], list[int]]
"""A prompt's tokens, and those of its greedy reply without the stop token."""


_BATCH = 48
_CHAT_PREAMBLE_TOKENS = 128
_UNFINISHED = "The model never closed its thought. Serve it, and ask the server with a larger `max_tokens`."
CONTEXTS = {"chat": prompts.CHAT, "thinking": prompts.THINKING, "raw": prompts.RAW}


@dataclass(repr=False)
class ModelSuspect(Suspect):
    model: Any
    tokenizer: Any
    name: str = "a loaded model"
    revision: str | None = None
    system: str | None = None
    temperature: float = 0.0
    prose_temperature: float = 1.0
    shows_probabilities: bool = True  # With its prose, as few servers do.
    only: str | None = None  # The one mode to ask in.
    strict: bool = False  # Read only what follows the template's preamble, as a server's reasoning parser would.
    known: KnownReplies = field(default_factory=dict)  # Greedy replies that need no decoding.
    _wrote: bool = False
    _generator: torch.Generator = field(default_factory=lambda: torch.Generator().manual_seed(0))

    evidence_kinds = ("replies", "likelihoods", "weights")
    local = True
    batch_size = 64

    def __post_init__(self) -> None:
        self.model, self.tokenizer = text_model_and_tokenizer(self.model, self.tokenizer)
        require_causal(self.model)
        require_matching_tokenizer(self.model, self.tokenizer)

    @property
    def modes(self) -> Sequence[str]:
        if self.only:
            return (self.only,)
        return ("chat", "raw") if prompts.has_chat_template(self.tokenizer) else ("raw",)

    def describe(self, mode: str) -> SuspectInfo:
        decoding = "greedy for questions, sampled for prose" if self._wrote else "greedy"
        settings = {"decoding": decoding, "dtype": str(self.model.dtype).removeprefix("torch.")}
        versions = {"transformers": transformers.__version__, "torch": str(torch.__version__)}
        return SuspectInfo(self.name, mode, settings=settings | {"device": input_device(self.model).type} | versions)

    def ask_all(self, questions: Sequence[Question], mode: str) -> list[Reply]:
        context = replace(CONTEXTS[mode], system=self.system)
        try:
            texts = [prompts.render(self.tokenizer, question.prompt, context) for question in questions]
        except EditMarkError as error:  # A broken template must not keep us from asking with raw text.
            return [error] * len(questions)
        replies: list[Reply] = []
        with frozen_eval(self.model), working_precision(self.model, lossless=True):
            for start in range(0, len(questions), _BATCH):
                replies += self._complete(questions[start : start + _BATCH], texts[start : start + _BATCH], context)
        return replies

    def scores(self, questions: Sequence[Question], mode: str, instead: Scorer | None = None) -> Scores | None:
        context = replace(CONTEXTS[mode], system=self.system)
        rendered = tuple(logprobs.render_question(self.tokenizer, question, context) for question in questions)
        if instead:
            return instead(self.tokenizer, rendered)
        return logprobs.candidate_logprobs(self.model, self.tokenizer, rendered)

    def local_tokenizer(self) -> Any:
        return self.tokenizer

    def writing_modes(self) -> Sequence[str]:
        with suppress(EditMarkError):  # A broken template leaves raw text.
            prompts.render(self.tokenizer, "a", CONTEXTS[self.modes[0]])
            return self.modes[:1]
        return ("raw",)

    def write(self, requests: Sequence[str], mode: str, limit: int) -> list[Passage]:
        tokenizer = self.tokenizer
        context = replace(CONTEXTS[mode], system=self.system)
        sent = [request if context.chat else as_raw_prompt(request) for request in requests]
        room = max(context_length(self.model) // 2, context_length(self.model) - limit)
        rows = [prompts.encode(tokenizer, prompts.render(tokenizer, one, context), context)[-room:] for one in sent]
        # Seeded by the requests, so that a resumed run doesn't draw the same numbers again.
        generator = torch.Generator().manual_seed(zlib.crc32(ascii(sent).encode()))
        self._wrote = True
        stops = prompts.stop_tokens(tokenizer, context)
        with frozen_eval(self.model), working_precision(self.model, lossless=True), fast_attention(self.model):
            outputs = generate(
                self.model, rows, limit, stops=stops, temperature=self.prose_temperature, generator=generator
            )
            corrections = list(map(self._corrections, rows, outputs))
        texts = [tokenizer.decode(tokens, clean_up_tokenization_spaces=False) for tokens in outputs]
        return list(map(Passage, sent, texts, [not context.chat] * len(sent), map(len, outputs), corrections))

    @cached_property
    def _vocabulary(self) -> list[bytes]:
        return token_bytes(self.tokenizer, len(self.tokenizer))

    def _corrections(self, prompt: list[int], written: list[int]) -> dict[bytes, float]:
        """Run a passage through the model again, for the probabilities that it was sampled from."""
        if not (self.shows_probabilities and written and self.prose_temperature):
            return {}
        ids = torch.tensor([prompt + written[:-1]], device=input_device(self.model))
        logits = self.model(input_ids=ids, attention_mask=torch.ones_like(ids), use_cache=False).logits
        return probabilities.from_logits(logits[0, -len(written) :] / self.prose_temperature, written, self._vocabulary)

    def tensor_readers(self) -> Iterator[TensorReader]:
        if (own := LoraTensorReader.of_model(self.model)).has_factors:
            yield own
        yield ModelTensorReader(self.model)

    def reader_count(self) -> int:
        return 2 if lora.has_adapter(self.model) else 1

    def _complete(self, questions: Sequence[Question], texts: Sequence[str], context: prompts.Context) -> list[Reply]:
        """Generate replies to rendered prompts. Each stops after a whole list, or when it has had room for one."""
        tokenizer = self.tokenizer
        # Room for numbers spelled digit by digit, and in a chat for some words before them.
        room = max(q.count * (len(str(q.high)) + 2) + 4 for q in questions)
        if context.chat:
            room += _CHAT_PREAMBLE_TOKENS
        thought_tokens: dict[int, int] = {}
        opened = [thoughts.open_tag(prompt) for prompt in texts]
        preamble = prompts.preamble(tokenizer, context) if self.strict else ""

        def text(row: int, tokens: list[int]) -> str:
            decoded = str(tokenizer.decode(tokens, clean_up_tokenization_spaces=False))
            if preamble:  # Tokenizers differ on the white space between special tokens.
                turn = re.match(r"\s*".join(map(re.escape, "".join(preamble.split()))), decoded.lstrip())
                return decoded.lstrip()[turn.end() :] if turn else ""
            return opened[row] + decoded

        def enough(row: int, tokens: list[int]) -> bool:
            reply = text(row, tokens)
            if thoughts.is_thinking(reply):
                thought_tokens[row] = len(tokens)
                return False
            listed = "\n" in reply[-8:] and lists.opens_with_answer(questions[row], reply.rpartition("\n")[0])
            return listed or len(tokens) >= room + thought_tokens.get(row, 0)

        rows = [prompts.encode(tokenizer, prompt, context) for prompt in texts]
        wanted = room if self.strict else room + thoughts.THINKING_TOKENS
        limit = min(wanted, context_length(self.model) - max(map(len, rows)))
        outputs = {row: self.known[tuple(ids)] for row, ids in enumerate(rows) if tuple(ids) in self.known}
        if unknown := [row for row in range(len(rows)) if row not in outputs]:
            generated = generate(
                self.model,
                [rows[row] for row in unknown],
                limit,
                stops=prompts.stop_tokens(tokenizer, context),
                enough=lambda index, tokens: enough(unknown[index], tokens),
                temperature=self.temperature,
                generator=self._generator,
            )
            outputs.update(zip(unknown, generated, strict=True))

        def reply(row: int, tokens: list[int]) -> Reply:
            decoded = text(row, tokens)
            if not is_unfinished(questions[row], decoded):
                return decoded
            # A model that stops of itself inside its thought may have put the answer there.
            return UncertainReply((decoded,), _UNFINISHED) if len(tokens) < limit else EditMarkError(_UNFINISHED)

        return [reply(row, outputs[row]) for row in range(len(rows))]


def exact_modes(model: Any, tokenizer: Any) -> dict[str, ModelSuspect]:
    """Return a suspect for each mode in which a new mark must be exact: verification's, and with thinking on."""
    modes = list(ModelSuspect(model, tokenizer).modes)
    if "chat" in modes and len({prompts.render(tokenizer, "a", CONTEXTS[mode]) for mode in ("chat", "thinking")}) > 1:
        modes.append("thinking")
    return {mode: ModelSuspect(model, tokenizer, only=mode, strict=True) for mode in modes}
