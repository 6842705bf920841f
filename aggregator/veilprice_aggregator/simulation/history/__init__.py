"""Fits a market to a seller's past offers; docs/history.md is its manual."""

from veilprice_aggregator.simulation.history.fit import FittedHistory, fit_history
from veilprice_aggregator.simulation.history.remarks import HistoryError

__all__ = ["FittedHistory", "HistoryError", "fit_history"]
