"""Plays a hostile aggregator and seller against a real client, and judges what they receive. See docs/audit.md."""

import importlib
from typing import TYPE_CHECKING

from veilprice_aggregator.audit.driver import drive
from veilprice_aggregator.errors import require_extra

require_extra("audit", "scipy", "sklearn")

if TYPE_CHECKING:
    from veilprice_aggregator.audit.findings import Findings
    from veilprice_aggregator.audit.run import audit
    from veilprice_aggregator.audit.stage import AuditError

__all__ = ["AuditError", "Findings", "audit", "drive"]

_MODULES = {"AuditError": "stage", "Findings": "findings", "audit": "run"}


def __getattr__(name: str) -> object:
    """Imports on first use, since the audit starts an app's driver many times, and that needs only `drive`."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
