"""Plays a hostile aggregator against a real client, and judges it from the bytes received. See docs/audit.md."""

from veilprice_aggregator.errors import require_extra

require_extra("audit", "scipy", "sklearn")

from veilprice_aggregator.audit.findings import Findings  # noqa: E402
from veilprice_aggregator.audit.run import audit  # noqa: E402
from veilprice_aggregator.audit.stage import AuditError  # noqa: E402

__all__ = ["AuditError", "Findings", "audit"]
