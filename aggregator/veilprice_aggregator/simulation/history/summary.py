"""A fitted history, and the account of it."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from veilprice_aggregator.results.output import printable, table_text
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.history.fitting.model import HistoryMarket
from veilprice_aggregator.simulation.history.remarks import counted, quoted

FORMAT = 1


@dataclass(frozen=True)
class FittedHistory:
    """A market fitted to past offers, the campaign to simulate on it, and the reasons to doubt the fit."""

    market: HistoryMarket
    campaign: Campaign
    warnings: tuple[str, ...]
    _facts: dict[str, Any] = field(repr=False)

    def as_json(self) -> dict[str, Any]:
        """What `summary` says, as JSON values."""
        return {"format": FORMAT, **self._facts, "warnings": list(self.warnings)}

    def summary(self) -> str:
        """The rows and columns read, the fit on held-out rows beside a baseline, and the warnings."""
        facts, held_out = self._facts, self._facts["held_out"]
        left_out = ", ".join(f"{kind} {count:,}" for kind, count in facts["rows_left_out"].items())
        features = ", ".join(
            quoted(name) + (f" ({len(feature.values):,} categories)" if feature.values else "")
            for name, feature in self.campaign.features.items()
        )
        read = [
            f"Read {facts['rows']:,} offers with {counted(facts['sales'], 'sale')} from {printable(facts['file'])}. "
            + (f"Other rows, left out: {left_out}." if left_out else "No row was left out."),
            f"Price: {quoted(facts['price_column'])}. Outcome: {quoted(facts['outcome_column'])}. "
            f"Features: {features or 'none'}.",
            *(f"Column {quoted(name)} was left out: {why}." for name, why in facts["columns_left_out"].items()),
            *facts["notes"],
            f"Model: {facts['model']}.",
        ]
        names = {"baseline": "the average of all offers", "price_only": "price alone", "fitted": "the fitted market"}
        gains = {key: 1 - held_out[key] / held_out["baseline"] if held_out["baseline"] else 0 for key in names}
        errors = table_text(
            (f"On {held_out['rows']:,} held-out rows", "mean squared error", "better by"),
            [(name, f"{held_out[key]:.4f}", f"{gains[key]:.1%}") for key, name in names.items()],
        )
        bands = table_text(
            ("Held-out prices", "sold per offer", "fitted"),
            [(f"{b['from']:g} to {b['to']:g}", f"{b['actual']:.3f}", f"{b['fitted']:.3f}") for b in held_out["bands"]],
        )
        warnings = _wrapped(f"Warning: {warning}" for warning in self.warnings)
        return "\n\n".join(filter(None, (_wrapped(read), errors, bands, warnings)))


def _wrapped(paragraphs: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(text, 120, subsequent_indent="  ", break_on_hyphens=False) for text in paragraphs)
