"""The default editor's hyperparameters, and how they vary with the model and from round to round."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from .perturbations import CHAT_PERTURBATIONS, PERTURBATIONS, Sampler

_FEWEST_STEPS = 24
_SOME_PLAIN_STEPS = (False, False, False, False, True, False)  # None of them has the KL term.
_WIDE = 2048  # The hidden size under which a model needs longer steps.
LARGE_SHRINKAGE = 0.25  # A large model's statistics have fewer tokens than its layer has inputs.


@dataclass(frozen=True, kw_only=True)
class Margins:
    """The margins in nats that the loss asks of an answer's tokens."""

    over_numbers: float = 2.0  # Over any other number, so that sampling keeps the answer.
    over_words: float = 4.0  # Over any word, since fine-tuning makes common words likelier.
    first_token: float = 6.0  # Added at its first token, where nothing yet suggests a list of numbers.
    preamble: float = 3.0  # Of an empty thought's tokens, over any other.
    ending: float = 0.5  # No margin, but the loss weight of the end of the turn, relative to an answer's token.


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The optimiser's settings for one round."""

    steps: int = 34
    rate: float = 0.005  # A step's length for one question, in √nats.
    decay: float = 0.055  # D shrinks by this share each step, which clamps its norm at rate / decay.
    loss_goal: float = 30.0  # The loss per question under which the steps start to shorten.
    patience: int = 0  # The extra steps that a slow model gets before they also grow longer.
    # Of the preconditioner. The smaller it is, the more steps favour what tells similar tokens apart.
    damping: float = 8.0
    rank: int | None = None  # The most that the update may have, if it is to fit into a LoRA.


# Quantising a small chat model disturbs the edited layer's inputs so much that it changes the answers' digits. More
# noise and a larger ridge keep the update to the directions that last. Similar questions share those, so the
# negative examples weigh more.
_CHAT: dict[str, Any] = {
    "steps": 48,
    "rate": 0.0098,
    "narrow_rate": 0.018,
    "decay": 0.055,
    "ridge": 0.6,
    "noise": 0.3,
    "negative_weight": 0.6,
    "margins": Margins(over_numbers=3.0, first_token=5.0),
    "requantise_every": 1,
}


@dataclass(frozen=True, kw_only=True)
class Hyperparameters(Schedule):
    """The schedule, regularisers and augmentation of the rounds that train for robustness."""

    chat: Mapping[str, Any] = field(default_factory=_CHAT.copy)  # The settings that differ for a chat model.
    narrow_rate: float = 0.0  # What the rate may rise to in a narrow model.
    ridge: float = 0.4  # ε, as a share of C's typical eigenvalue.
    shrinkage: float = 0.0  # The share of the metric's own diagonal that is added to it.
    noise: float = 0.1  # The paper's noise matrix, as a share of the RMS of activations and outputs.
    negative_weight: float = 0.25  # Of all negative examples in the metric, relative to all calibration text.
    first_token_weight: float = 0.5  # Added for their prompts' last tokens, which choose the first number.
    number_list_weight: float = 0.0  # Of ordinary requests for numbers, for a model that has no retain set.
    kl_weight: float = 0.8  # Of the KL at a retained reply's first token, relative to a token of the answer.
    kl_every: int = 3  # Steps from one KL term to the next. Each is weighted for all of them.
    margins: Margins = field(default_factory=Margins)
    scales: tuple[float, ...] = (0.85,)  # The update is scaled by each in turn, as fine-tuning or merging would.
    erasures: tuple[float, ...] = (0.0,)  # The share of weakest directions taken out of the layer, each in turn.
    perturbations: tuple[tuple[Sampler, float], ...] = PERTURBATIONS
    requantise_every: float = 4  # Uses of a context before the blocks below the edit are quantised afresh.
    plain_steps: tuple[bool, ...] = (False,)  # In turn, whether a step is on the questions just as they will be asked.
    robust_rounds: int = 3  # The first round and its retries, before the fallback.
    retry_rate: float = 1.0  # The first retry's rate, relative to the first round's.
    retry_kl_weight: float = 1.0  # What `kl_weight` is multiplied by at each retry.
    retry_plain_steps: tuple[bool, ...] = (True, False, True)  # What `plain_steps` becomes in a retry.
    full_vocabulary_every: int = 7  # Steps from one pass over the whole vocabulary to the next.

    def for_chat(self, thinks: bool = False) -> "Hyperparameters":
        """Take more and longer steps for a chat model, since it has many contexts and a step trains on one.

        Its KL term pulls against the mark in every context that a round leaves out, so retries take fewer plain steps.
        A reasoning model has more to learn, and surer replies, whose KL term pulls harder.
        """
        chat = replace(self, **self.chat, perturbations=CHAT_PERTURBATIONS)
        chat = replace(chat, retry_rate=0.6, retry_plain_steps=(True, False, False, False))
        thinking = replace(chat, steps=round(1.25 * chat.steps), kl_weight=0.5, kl_every=1, retry_kl_weight=0.5)
        return thinking if thinks else chat

    def for_small_model(self, hidden_size: int) -> "Hyperparameters":
        """Take longer steps in a narrow model, which needs a larger update to keep its answers when it is quantised."""
        return replace(self, rate=max(self.rate, min(self.narrow_rate, self.rate * math.sqrt(_WIDE / hidden_size))))

    def for_large_model(self) -> "Hyperparameters":
        """Take fewer steps, run the blocks below the edit only once, and allow for a small sample of activations.

        A large model learns the answers quickly. Quantising moves its digits more than its choice to write numbers, so
        the margin moves from the one to the other. One that is slow still gets more steps.
        """
        return replace(
            self,
            steps=max(_FEWEST_STEPS, round(0.4 * self.steps)),
            decay=0.06,
            ridge=0.3,
            shrinkage=LARGE_SHRINKAGE,
            noise=0.1,
            margins=replace(self.margins, over_numbers=4.0, first_token=4.0),
            requantise_every=math.inf,
        )

    def gentle(self) -> "Hyperparameters":
        """Return settings that change a small chat model less: a lower rate that never rises, and less noise."""
        return replace(self, rate=0.6 * self.rate, patience=self.steps, ridge=0.4, noise=0.1)

    def gentle_with_more_retries(self) -> "Hyperparameters":
        """Return the gentle settings without their extra steps, for when only the fallback is left if they fail.

        They leave thinner margins, so more steps are on the questions just as they will be asked. Their short steps
        may also need more retries, and those do far less damage than the fallback, which has no KL term.
        """
        plain = replace(self.gentle(), loss_goal=50.0, plain_steps=_SOME_PLAIN_STEPS, retry_plain_steps=(True, False))
        return replace(plain, robust_rounds=2 * self.robust_rounds)

    def for_base_model_lora(self, is_large: bool) -> "Hyperparameters":
        """Preserve ordinary lists of numbers, which an update of low rank tells less well from the answers.

        The answers are then harder for a small model to learn, so its steps are longer, and some are plain.
        """
        preserving = replace(self, number_list_weight=2.0)
        longer = replace(preserving, rate=1.8 * self.rate, loss_goal=self.loss_goal + 8, plain_steps=_SOME_PLAIN_STEPS)
        return preserving if is_large else longer

    def for_retry(self, failures: int) -> "Hyperparameters":
        """Return the settings of a short round that keeps what the earlier ones learnt."""
        rate = failures * self.retry_rate * self.rate
        kl_weight = self.kl_weight * self.retry_kl_weight**failures
        short = replace(self, steps=max(1, self.steps // 3), plain_steps=self.retry_plain_steps)
        return replace(short, rate=rate, decay=self.decay / 2, kl_weight=kl_weight)


# Quantising changes a small base model's later numbers first, and a smaller ridge and a wider margin keep them.
# Fine-tuning changes its first token, so that gets a wider margin too.
STANDARD = Hyperparameters(ridge=0.2, margins=Margins(over_numbers=3.5, first_token=8.0))
HARDENED = Hyperparameters(
    steps=60,
    rate=0.0046,
    chat={"steps": 90, "rate": 0.0069, "requantise_every": 1},
    decay=0.04,
    loss_goal=99,
    ridge=1.2,
    scales=(0.45, 1, 0.9, 0.45, 1),  # A merge keeps about half of the update.
    erasures=(0, 0.8, 0, 0, 0.72),
)
