"""The pooled policy's rounds: estimate, decide, and design the next experiments."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from veilprice.protocol.sales import Sales
from veilprice_aggregator.policies.base import Estimates, FitError, Floats, Offer, Tally
from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.policies.pooled import decision
from veilprice_aggregator.policies.pooled.estimator.changes import find_crowds, find_shift, shift_variances
from veilprice_aggregator.policies.pooled.estimator.fit import fit, fold
from veilprice_aggregator.policies.pooled.estimator.likelihood import HiddenSales, KnownSales
from veilprice_aggregator.policies.pooled.estimator.model import Model, Posterior, Surface
from veilprice_aggregator.policies.pooled.estimator.observations import COUNT, Observations
from veilprice_aggregator.policies.pooled.estimator.prior import Prior
from veilprice_aggregator.policies.pooled.estimator.terms import first_grid, make_terms
from veilprice_aggregator.policies.pooled.experiments import Horizon, design
from veilprice_aggregator.policies.pooled.limits import Limits
from veilprice_aggregator.policies.pooled.state import Progress, Saved, State, dump
from veilprice_aggregator.policies.pooled.survey import Survey, survey
from veilprice_aggregator.policies.pooled.tuning import Tuning
from veilprice_aggregator.settings import Campaign


class Pooled:
    """Fits one model to the reports of all cells and rounds, and measures next what it would pay most to know."""

    def __init__(self, campaign: Campaign, state: bytes | None = None, tuning: Tuning | None = None) -> None:
        saved = None if state is None else Saved(state)
        self._campaign, self._tuning = campaign, tuning or Tuning()
        self.grid = first_grid(campaign) if saved is None else Grid(campaign, saved["bins"].tolist())
        self._likelihood = (KnownSales if campaign.sales is Sales.KNOWN else HiddenSales)(campaign, self._tuning)
        self._model = model = Model(make_terms(self.grid), campaign, self._tuning)
        self._limits = Limits(campaign, model)
        self._prior = Prior(model, float(model.log_margins(self._limits.start)), campaign)
        self._state = self._first_round() if saved is None else saved.state(model, self._prior, campaign)
        if saved is not None and saved["unit_cost"] != model.unit_cost:
            self._take_new_cost()

    def offer(self) -> Offer:
        state = self._state
        baselines, weights = state.arms.baselines_and_weights(self._campaign.quantity)
        slots = np.zeros(baselines.shape, dtype=np.intp)
        return Offer(state.progress.round, state.arms.prices, slots, baselines, weights, 1, state.best)

    def observe(self, tally: Tally) -> None:
        self._state.observations.add(tally, min(self._campaign.quantity.max, 2))
        self._state.progress.seen += int(tally.count)  # Even reports too old to learn from show that customers pass.

    def wanted(self) -> int:
        progress = self._state.progress
        return max(
            progress.updated_at + max(progress.length, self._campaign.pooled.min_round_reports) - progress.seen, 0
        )

    def update(self) -> bool:
        if self.wanted():
            return False
        self._begin_round()
        return True

    def begin_phase(self) -> None:
        """Begins a round under new settings. No gain is estimated until reports have been made under them."""
        self._state.progress.phase_at = self._state.progress.seen
        self._begin_round()

    def _begin_round(self) -> None:
        """Learns from all that was observed, and makes a new offer under the present settings."""
        state = self._state
        state.progress.updated_at = state.progress.seen  # So that after a failure, more reports precede the next try.
        with _numerical_failures():
            self._state = self._next_round(state)

    def estimates(self) -> Estimates:
        state = self._state
        informed = state.progress.updated_at > state.progress.phase_at
        comparable = informed and self._limits.start == self._campaign.price.starting_price
        found = decision.estimates(state.posterior, state.best, self._limits, with_gain=comparable)
        lately = state.progress.round - 1 / self._tuning.longest_round
        return replace(
            found, robot_cells=tuple({cell: 0 for cell, _, last in state.posterior.crowds if last >= lately})
        )

    def dump(self) -> bytes:
        return dump(self._state, self.grid.bins)

    def _first_round(self) -> State:
        posterior = replace(self._prior.before_data(), swing=float(self._likelihood.swings[0]))
        best, progress = np.full(self.grid.cells, self._limits.start), Progress()
        horizon = self._horizon(None, progress)
        belief, target = self._prior.mixed(posterior), self._model.log_margins(best)
        arms = design(belief, target, best, self._limits, self._likelihood, horizon)
        progress.length = int(horizon.reports)
        return State(posterior, Observations.of_round(arms, 0, self._campaign, self._model.size), best, arms, progress)

    def _take_new_cost(self) -> None:
        """θ is in margins, so it is fitted afresh to the recent rounds, whose prices and sales still hold."""
        state, posterior = self._state, replace(self._prior.before_data(), swing=self._state.posterior.swing)
        observations = replace(state.observations, information=0 * posterior.covariance, score=0 * self._prior.mean)
        with _numerical_failures():
            for _ in range(3):  # The prior's variances take a few fits to settle.
                posterior = fit(posterior, observations, self._likelihood, self._prior)[0]
        self._state = replace(state, posterior=posterior, observations=observations)
        self._begin_round()

    def _next_round(self, state: State) -> State:
        limits, progress = self._limits, replace(state.progress, round=state.progress.round + 1)
        previous = limits.prices(self._model.log_margins(state.best))  # The allowed prices may have changed.
        horizon, surveyed = self._horizon(state.observations, progress), Survey()
        searching = horizon.orders * (progress.seen + horizon.later) > self._tuning.search_orders
        if searching and not limits.price_epsilon:
            surveyed = survey(
                state.posterior.mode, state.observations, previous, limits, horizon.orders * horizon.later
            )
        posterior, observations, shifted = self._estimate(state, previous, surveyed.peak)
        if shifted:
            progress.shifted_at = progress.seen - int(observations.totals[:, COUNT].sum())
            horizon = self._horizon(observations, progress)

        belief = self._prior.mixed(posterior, shifted=progress.shifted_at > 0)
        target, best = decision.best_guesses(belief, limits, previous)
        arms = design(belief, target, best, limits, self._likelihood, horizon)
        if surveyed.probe is not None:
            prices = limits.within(np.concatenate([arms.prices, [surveyed.probe, best]]), best)
            arms = replace(arms.join(arms.take(slice(2))), prices=prices)
        if not all(np.isfinite(table).all() for table in (posterior.prior_variances, arms.bands, observations.score)):
            raise FloatingPointError("the design is not finite")
        progress.length = int(horizon.reports)
        observations = observations.extended(Observations.of_round(arms, progress.round, self._campaign, 0))
        return State(posterior, observations, best, arms, progress)

    def _estimate(self, state: State, best: Floats, peak: Floats | None) -> tuple[Posterior, Observations, bool]:
        """The new posterior, the observations to keep, and whether demand has shifted."""
        model, likelihood, posterior, kept = self._model, self._likelihood, state.posterior, state.observations
        if peak is not None:
            theta = posterior.mode.theta.copy()
            theta[model.margin.start] += posterior.mode.average(model.log_margins(peak) - posterior.mode.log_best)
            posterior, best = replace(posterior, mode=Surface(model, theta)), peak
        used = kept
        if isinstance(likelihood, KnownSales) and not self._limits.price_epsilon:
            used = replace(
                kept, totals=kept.totals * self._limits.near(kept.arms.prices, best, posterior.mode)[:, None]
            )
        posterior, fitted = fit(posterior, used, likelihood, self._prior)
        if (crowds := find_crowds(posterior, fitted)) != posterior.crowds:
            posterior, fitted = fit(replace(posterior, crowds=crowds), used, likelihood, self._prior)
        since, log_odds = find_shift(posterior, fitted.with_crowds(posterior))
        if shifted := self._campaign.pooled.follow_shifts and log_odds > self._tuning.shift_log_odds:
            used = fold(used, since, posterior, likelihood).discounted(shift_variances(model))
            posterior = fit(posterior, used, likelihood, self._prior)[0]
        if used.rounds[0] < (oldest := state.progress.round + 2 - likelihood.kept_rounds):
            used = fold(used, oldest, posterior, likelihood)
        return posterior, replace(used, totals=kept.totals[kept.rounds >= used.rounds[0]]), shifted

    def _horizon(self, observations: Observations | None, progress: Progress) -> Horizon:
        """Rounds grow with the evidence, but stay short enough to notice a shift."""
        tuning, expected, seen = self._tuning, self._campaign.expected_customers, progress.seen
        orders = self._likelihood.orders_per_visit(observations)
        fewest, most = self._likelihood.round_limits(orders, seen)
        longest = max(tuning.longest_round * expected, min(tuning.longest_round * seen, most))
        reports = min(max(fewest, tuning.growth * (seen - progress.shifted_at)), longest)
        reports = max(int(reports), self._campaign.pooled.min_round_reports)
        # Customers keep coming after the expected number, so the policy never plans as if the end had come.
        later = max(expected - seen - reports, tuning.horizon * seen)
        # Watching takes reports from the experiments, and every other round is soon enough.
        return Horizon(reports, later, orders, self._campaign.pooled.follow_shifts and progress.round % 2 == 0)


@contextmanager
def _numerical_failures() -> Iterator[None]:
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
            yield
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError) as error:
        raise FitError(f"the pooled policy could not fit its model ({error})") from error
