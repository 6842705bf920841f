"""Fits a market to a seller's past offers; docs/history.md is its manual."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from veilprice_aggregator.errors import require_extra
from veilprice_aggregator.results.output import printable
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.settings.currency import is_known
from veilprice_aggregator.simulation.history.reading.options import Options
from veilprice_aggregator.simulation.history.remarks import HistoryError
from veilprice_aggregator.simulation.history.summary import FittedHistory

__all__ = ["FittedHistory", "HistoryError", "fit_history"]


def fit_history(
    path: str | os.PathLike[str],
    campaign: Campaign | None = None,
    *,
    price_column: str | None = None,
    outcome_column: str | None = None,
    feature_columns: Sequence[str] | None = None,
    sale_values: Sequence[str | float] | None = None,
    no_sale_values: Sequence[str | float] | None = None,
    currency: str | None = None,
    sheet: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
) -> FittedHistory:
    """Fits a market to a CSV or xlsx file with one row for each offer: features, price, and bought or quantity.

    Without a campaign, one is inferred from the file. The other arguments settle what the file leaves open, and a
    HistoryError says when one is needed.
    """
    require_extra("history", "statsmodels", "scipy", "pandas", "openpyxl", "charset_normalizer")
    from veilprice_aggregator.simulation.history.fit import fit  # The simulator's workers need none of these libraries.

    if decimal not in (None, "point", "comma"):
        raise HistoryError(f'--decimal must be "point" or "comma", not {decimal!r}')
    if currency and not is_known(currency):
        raise HistoryError(f"--currency must be an ISO 4217 code, such as EUR, not {currency!r}")
    if campaign and campaign.items:
        raise HistoryError("a history has one price for each offer, so it cannot be fitted to a campaign with a list")
    if campaign and feature_columns:
        raise HistoryError("the campaign names the features, so leave out --feature-column")
    names, sales, no_sales = (
        (each,) if isinstance(each, str) else tuple(map(str, each or ()))
        for each in (list(campaign.features) if campaign else feature_columns, sale_values, no_sale_values)
    )
    code = currency and currency.upper()
    options = Options(campaign, price_column, outcome_column, names, sales, no_sales, code, sheet, decimal, encoding)
    try:
        return fit(Path(path), options)
    except HistoryError as error:
        raise HistoryError(f"{printable(str(path))}: {error}") from error.__cause__
    except OSError as error:
        raise HistoryError(f"{printable(str(path))}: cannot read it: {error.strerror}") from None
