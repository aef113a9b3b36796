"""Write a private watermark into a language model's weights, and find it again in what the model says or holds."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .config import RELEASE, WatermarkConfig
from .errors import EditMarkError, EditMarkWarning
from .evidence.records import QuestionRecord
from .evidence.verdict import Evidence, Verdict
from .evidence.verifying import verify, verify_endpoint, verify_from_hub, verify_model, verify_text
from .scheme.generator import Question
from .scheme.key import WatermarkKey
from .suspects.opening import open_suspect

if TYPE_CHECKING:
    from .audit.report import AuditReport
    from .audit.run import run_audit
    from .buyers.issue import issue_copies
    from .buyers.patch import apply_patch
    from .buyers.trace import Trace, trace
    from .lineage.comparing import Comparison, compare
    from .marking.apply import WatermarkResult, apply_editmark
    from .marking.callback import EditMarkCallback
    from .publishing.publish import Publication, push_to_hub
    from .scanning.report import Scan
    from .scanning.run import scan

__version__ = RELEASE

__all__ = [
    "AuditReport",
    "Comparison",
    "EditMarkCallback",
    "EditMarkError",
    "EditMarkWarning",
    "Evidence",
    "Publication",
    "Question",
    "QuestionRecord",
    "Scan",
    "Trace",
    "Verdict",
    "WatermarkConfig",
    "WatermarkKey",
    "WatermarkResult",
    "apply_editmark",
    "apply_patch",
    "compare",
    "issue_copies",
    "open_suspect",
    "push_to_hub",
    "run_audit",
    "scan",
    "trace",
    "verify",
    "verify_endpoint",
    "verify_from_hub",
    "verify_model",
    "verify_text",
]

# Loaded on first use, since most of them import torch.
_LAZY = {
    "AuditReport": "audit.report",
    "Comparison": "lineage.comparing",
    "EditMarkCallback": "marking.callback",
    "Publication": "publishing.publish",
    "Scan": "scanning.report",
    "Trace": "buyers.trace",
    "WatermarkResult": "marking.apply",
    "apply_editmark": "marking.apply",
    "apply_patch": "buyers.patch",
    "compare": "lineage.comparing",
    "issue_copies": "buyers.issue",
    "push_to_hub": "publishing.publish",
    "run_audit": "audit.run",
    "scan": "scanning.run",
    "trace": "buyers.trace",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_LAZY[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
