"""Runs a campaign against a market of simulated customers; docs/simulation.md is the manual."""

from veilprice_aggregator.simulation.demand import Market, SimulationError
from veilprice_aggregator.simulation.forecasts import Outcome, forecast
from veilprice_aggregator.simulation.result import Result
from veilprice_aggregator.simulation.runner import simulate

__all__ = ["Market", "Outcome", "Result", "SimulationError", "forecast", "simulate"]
