"""The pooled policy's rounds."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from veilprice_aggregator.policies.base import Estimates, FitError, Floats, Offer, Tally
from veilprice_aggregator.policies.grid import Grid
from veilprice_aggregator.policies.pooled import decision
from veilprice_aggregator.policies.pooled.averaging import averaged
from veilprice_aggregator.policies.pooled.design import Design
from veilprice_aggregator.policies.pooled.diagnostics import find_idle_cell, find_shift, shift_variances, with_idle_cell
from veilprice_aggregator.policies.pooled.fit import Posterior, fit, fold, moved
from veilprice_aggregator.policies.pooled.likelihood import Likelihood
from veilprice_aggregator.policies.pooled.limits import Limits
from veilprice_aggregator.policies.pooled.model import Model, Surface
from veilprice_aggregator.policies.pooled.observations import COUNT, SOLD, Observations
from veilprice_aggregator.policies.pooled.plan import Horizon, Plan, plan
from veilprice_aggregator.policies.pooled.prior import Prior
from veilprice_aggregator.policies.pooled.state import Progress, Saved, State, dump
from veilprice_aggregator.policies.pooled.survey import Survey, survey
from veilprice_aggregator.policies.pooled.terms import first_grid, make_terms
from veilprice_aggregator.settings import Campaign

KEPT_ROUNDS = 48
"""Rounds kept whole. A report or sale from an earlier one is too late to learn from."""
GROWTH = 1 / 6
"""A round's reports, as a share of all since the last shift."""
LONGEST_ROUND = 1 / 20
"""As a share of the expected customers."""
FIRST_ROUND = 20
"""In reports, for each unit of a report's variance."""
FIRST_ORDERS = 10
"""The same with known sales, in orders."""
BUDGET = 0.02
"""The share of all expected earnings that experiments may cost before any gain is in sight, at a scarcity of 1."""
AFTER = 0.3
"""The fewest customers still to come that the policy plans for, as a share of those seen."""
DRIFT = 0.001
"""The share of a shift's variance by which a round discounts the observations that are no longer kept whole."""
_FAILURES = (FloatingPointError, OverflowError, np.linalg.LinAlgError)


@contextmanager
def _numerical_failures() -> Iterator[None]:
    try:
        yield
    except _FAILURES as error:
        raise FitError(f"the pooled policy could not fit its model ({error})") from error


class Pooled:
    """Fits one model to the reports of all cells and rounds, and measures next what it would pay most to know."""

    def __init__(self, campaign: Campaign, state: bytes | None = None, *, new_phase: bool = False) -> None:
        saved = None if state is None else Saved(state)
        self._campaign = campaign
        self.grid = first_grid(campaign) if saved is None else Grid(campaign, saved["bins"].tolist())
        self._likelihood = Likelihood(campaign)
        self._model = model = Model(make_terms(self.grid), campaign)
        self._limits = Limits(campaign, model)
        self._prior = Prior(model, float(model.log_margins(self._limits.start)), campaign)
        if saved is None:
            self._state = self._first_round()
            return
        self._state = saved.state(model, self._prior, self._likelihood.first_dispersion)
        with _numerical_failures():
            if new_phase:
                best = self._limits.prices(model.log_margins(self._state.best))
                self._state = replace(self._state, best=best)
            if saved["unit_cost"] != model.unit_cost:
                self._state = self._with_new_cost()
            elif new_phase:
                self._state = self._next_round(self._closed())

    def offer(self) -> Offer:
        state = self._state
        first = int(np.searchsorted(state.observations.rounds, state.progress.round))
        design = state.observations.design.take(slice(first, first + len(state.prices)))
        baselines, weights = design.baselines_and_weights(state.prices, self._campaign.quantity)
        return Offer(
            round=state.progress.round,
            prices=state.prices,
            slots=np.zeros(state.prices.shape, dtype=np.intp),
            baselines=baselines,
            weights=weights,
            slot_count=1,
            best_prices=state.best,
        )

    def summarise(self, values: Floats) -> Floats:
        return np.clip(values, -1.0, 1.0)

    def observe(self, tally: Tally) -> None:
        state = self._state
        state.observations.add(tally)
        # Even reports too old to learn from show that customers are passing.
        self._state = replace(state, progress=replace(state.progress, seen=state.progress.seen + int(tally.count)))

    def wanted(self) -> int:
        state, progress = self._state, self._state.progress
        # Late sales that double all that was known are worth a refit of their own.
        news = state.observations.totals[:, SOLD].sum() - progress.fitted_sold
        if news > max(progress.fitted_sold, 4 * FIRST_ORDERS * state.posterior.dispersion.basket):
            reports = self._campaign.pooled.min_round_reports
        else:
            reports = self._round_reports(state.posterior, progress)
        return max(progress.updated_at + reports - progress.seen, 0)

    def update(self) -> bool:
        if self.wanted():
            return False
        self._state = self._closed()
        with _numerical_failures():
            self._state = self._next_round(self._state)
        return True

    def estimates(self) -> Estimates:
        state = self._state
        comparable = state.progress.updated_at > 0 and self._limits.start == self._campaign.price.starting_price
        return decision.estimates(state.posterior, state.best, self._limits, with_gain=comparable)

    def dump(self) -> bytes:
        return dump(self._state, self.grid.bins)

    def _before_data(self) -> Posterior:
        prior = self._prior
        mode = Surface(self._model, prior.mean)
        return Posterior(mode, prior.covariance(), prior.variances, self._likelihood.first_dispersion)

    def _first_round(self) -> State:
        posterior, best = self._before_data(), np.full(self.grid.cells, self._limits.start)
        planned = self._plan(posterior, None, self._model.log_margins(best), best, Progress())
        observations = Observations.begin(self._with_control(planned.design), self._model.size)
        return State(posterior, observations, best, planned.prices, Progress(cost=planned.cost))

    def _with_new_cost(self) -> State:
        """θ is in margins, so it is fitted afresh to the recent rounds, whose prices and sales still hold."""
        state = self._closed()
        older = {name: np.zeros_like(getattr(state.observations, name)) for name in ("information", "score")}
        observations, posterior = replace(state.observations, **older), self._before_data()
        for _ in range(3):  # A fit is made to start close by.
            posterior = fit(posterior, observations, self._likelihood, self._prior).posterior
        best = np.maximum(state.best, self._limits.lowest)
        return self._next_round(replace(state, posterior=posterior, observations=observations, best=best))

    def _closed(self) -> State:
        """The state with the present round's reports and sales accounted for."""
        state, progress = self._state, self._state.progress
        spent = progress.spent + progress.cost * (progress.seen - progress.updated_at)
        sold = float(state.observations.totals[:, SOLD].sum())
        return replace(state, progress=replace(progress, updated_at=progress.seen, spent=spent, fitted_sold=sold))

    @np.errstate(over="raise", invalid="raise", divide="raise", under="ignore")
    def _next_round(self, state: State) -> State:
        observations, progress, likelihood = state.observations, state.progress, self._likelihood
        follow, shift_size = self._campaign.pooled.follow_shifts, shift_variances(self._model)
        posterior, centre = state.posterior, state.best
        surveyed = survey(posterior, observations, centre, self._limits) if likelihood.known else None
        if surveyed is not None and (peak := surveyed.higher_peak()) is not None:
            posterior, centre = moved(posterior, peak), peak
        # The rest of this round's work is on the arms near the centre; the others' totals are put back at the end.
        totals = observations.totals
        if likelihood.known:
            observations = observations.only(self._limits.near(observations.design.prices, centre, posterior.mode))
        fitted = fit(posterior, observations, likelihood, self._prior)
        if (cell := find_idle_cell(fitted, observations)) is not None:
            posterior, observations = with_idle_cell(posterior, observations, cell)
            fitted = fit(posterior, observations, likelihood, self._prior)
        if follow and (shift := find_shift(fitted)) is not None:
            observations = fold(observations, shift, posterior, likelihood, shift_size)
            progress = replace(progress, shifted_at=progress.seen - int(observations.totals[:, COUNT].sum()))
            fitted = fit(posterior, observations, likelihood, self._prior)
        posterior = averaged(fitted.posterior, self._prior)

        elapsed = progress.seen / self._campaign.expected_customers
        target = decision.cautious_log_margins(posterior, self._limits, elapsed)
        best = self._limits.best(target, state.best, posterior.mode)
        planned = self._plan(posterior, surveyed, target, best, progress)
        number = progress.round + 1
        if observations.rounds[0] < (oldest := number - KEPT_ROUNDS + 1):
            observations = fold(observations, oldest, fitted.posterior, likelihood, follow * DRIFT * shift_size)
        observations = replace(observations, totals=totals[len(totals) - len(observations.totals) :])
        observations = observations.extended(self._with_control(planned.design), number)
        tables = posterior.prior_variances, planned.design.bands, observations.information
        if not all(np.isfinite(table).all() for table in tables):
            raise FloatingPointError("the plan is not finite")
        sold = float(observations.totals[:, SOLD].sum())
        progress = replace(progress, round=number, cost=planned.cost, fitted_sold=sold)
        return State(posterior, observations, best, planned.prices, progress)

    def _with_control(self, design: Design) -> Design:
        """The control group's sales are those of one more arm."""
        if not self._campaign.control_per_million:
            return design
        first = design.take(slice(1))
        control = Design(
            np.full_like(first.prices, self._campaign.price.starting_price),
            0 * first.v_low,
            0 * first.v_high,
            first.bands,
        )
        return Design.join([design, control])

    def _plan(
        self, posterior: Posterior, surveyed: Survey | None, target: Floats, best: Floats, progress: Progress
    ) -> Plan:
        reports = self._round_reports(posterior, progress)
        # Customers keep coming after the expected number, so the policy never plans as if the end had come.
        later = max(self._campaign.expected_customers - progress.seen - reports, AFTER * progress.seen)
        gain, deviation = decision.log_gain(posterior, best, self._limits)
        share = BUDGET / decision.scarcity(posterior, self._limits, progress.seen / self._campaign.expected_customers)
        budget = (share - math.expm1(-max(gain - deviation, 0)) / 2) * (progress.seen + later) - progress.spent
        return plan(
            posterior, surveyed, target, best, self._limits, self._likelihood, Horizon(reports, later, budget / reports)
        )

    def _round_reports(self, posterior: Posterior, progress: Progress) -> int:
        """Rounds grow with the evidence, but stay short enough to notice a shift."""
        variance, expected = self._likelihood.channel.variance, self._campaign.expected_customers
        first, ceiling = FIRST_ROUND * variance, 2000 * variance
        if self._likelihood.known:
            # The rate is a guess until sales come in, so rounds double towards the length that it calls for.
            enough = FIRST_ORDERS * posterior.dispersion.basket / posterior.mode.usual_demand
            first = min(enough, max(progress.updated_at, 10 * FIRST_ORDERS))
            ceiling = math.inf  # So that the rounds kept whole reach far back, for the latest of sales.
        growing = max(first, GROWTH * (progress.updated_at - progress.shifted_at))
        longest = max(LONGEST_ROUND * expected, min(LONGEST_ROUND * progress.updated_at, ceiling))
        return max(int(min(growing, longest)), self._campaign.pooled.min_round_reports)
