"""Recognising a buyer's copy where the owner's own marked model is needed."""

from collections.abc import Iterable
from typing import Any

from ..errors import EditMarkError
from ..scheme import store
from ..scheme.key import WatermarkKey, patterns_of, secret_of
from ..scheme.patterns import BUCKETS
from ..scheme.significance import DEFAULT_ALPHA, z_tail
from ..seal.buyers import buyer_z_scores, strongest_sums
from ..suspects.asking import ask_questions
from ..suspects.model import ModelSuspect
from . import ledger
from .candidates import Candidates, p_values_from_replies
from .questions import BuyerQuestions

# Without a buyer's seal, the buckets' excess power is 1 with a standard deviation of at most √(2 / BUCKETS).
_MOST_EXCESS = 1 + 6 * (2 / BUCKETS) ** 0.5


def _has_buyer_seal(suspect: ModelSuspect, key: WatermarkKey, identities: list[str]) -> bool:
    """Say whether the weights carry the seal of one of these buyers or, less sensitively, of any buyer at all."""
    secret = secret_of(key)
    sums = strongest_sums(suspect.tensor_readers(), patterns_of(key), secret.layout, None)
    if any(one.excess > _MOST_EXCESS for one in sums):
        return True
    if not (sums and identities):
        return False
    z = float(buyer_z_scores(map(secret.buyer_pattern, identities), sums).max())
    return z_tail(z) * len(identities) * len(sums) <= DEFAULT_ALPHA


def _gives_buyer_answers(suspect: ModelSuspect, key: WatermarkKey, identities: list[str]) -> bool:
    candidates = Candidates(BuyerQuestions(key), dict.fromkeys(identities, ""))
    asked = ask_questions(suspect, candidates.questions, modes=suspect.writing_modes())
    return any(p_values_from_replies(candidates, parsed, 1).min() <= DEFAULT_ALPHA for _, parsed in asked)


def _is_buyers_copy(suspect: ModelSuspect, key: WatermarkKey, identities: list[str]) -> bool:
    if _has_buyer_seal(suspect, key, identities):
        return True
    return bool(identities) and _gives_buyer_answers(suspect, key, identities)


def require_owners_model(model: Any, tokenizer: Any, key: WatermarkKey, job: str, more: Iterable[str] = ()) -> None:
    """Refuse a model that is a buyer's copy: whatever came from it would be traced to that buyer.

    The buyers are those in any stored key's ledger, and this key's `more` identities. `job` starts the error, as in
    "Nothing was issued".
    """
    other_keys = (other for other in store.stored_keys() if other != key)
    buyers = {other: identities for other in other_keys if (identities := list(ledger.copies_by_buyer(other)))}
    if key.scheme == "masked":
        buyers[key] = list({*ledger.copies_by_buyer(key), *more})
    suspect = ModelSuspect(model, tokenizer)
    for issuer, identities in buyers.items():
        if _is_buyers_copy(suspect, issuer, identities):
            raise EditMarkError(
                f"{job}: the model is already a buyer's copy under key {issuer.fingerprint}, so whatever came from it "
                "would be traced to that buyer. Use your own marked model. `editmark trace` says whose copy this is."
            )
