"""Tests what the fit relies on: that no feature came after the offer, and that no column predicts the price."""

from collections.abc import Iterator, Mapping
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from veilprice_aggregator.simulation.history.fitting.regression import regress_on_features
from veilprice_aggregator.simulation.history.offers import MAX_LEVELS, Floats, Offers, Variable
from veilprice_aggregator.simulation.history.remarks import listed

_CHANCE = 0.001  # Of a false alarm from one kind of test.
_LEAST_SHARE = 0.005  # Of the variance in price. Less is found in a long history, but hardly moves the fit.

Groups = NDArray[np.intp]
_Named = Mapping[str, Variable]


class Assumptions:
    """The tests compare groups of rows that have like values in a column, so they need no model of it."""

    def __init__(self, offers: Offers) -> None:
        # The sample favours the rarer outcome, which would tie the price to all that affects sales. So thin it out.
        self._kept = np.random.default_rng(0).random(len(offers.weights)) * offers.weights.max() < offers.weights
        self._offers = offers = offers.rows(self._kept)
        self._ranks = stats.rankdata(offers.prices)  # One wild price must not decide a test.
        self._sold = (offers.quantities != 0).astype(np.float64)
        self._expected = _group_means(_groups(offers.prices, 10), self._sold)
        self._ranks_by_outcome = self._ranks - _group_means(_groups(offers.quantities, 10), self._ranks)

    def bearing_on_sales(self, variable: Variable) -> float:
        return _explained(next(self._groupings(variable)), self._offers.quantities)[0]

    def acts_as_price(self, variable: Variable) -> bool:
        """Whether the column spans much the same amounts as the price, and sales fall more clearly as it rises."""
        values, offers = variable.values[self._kept], self._offers
        theirs, ours = (_correlation(each, offers.quantities) for each in (values, offers.prices))
        shared = _correlation(values, offers.prices)
        beyond_price = (theirs - shared * ours) * np.sqrt(len(values) / max(1e-6, 1 - shared**2))  # In standard errors.
        if variable.kind in ("text", "time") or theirs >= ours or stats.norm.cdf(beyond_price) > _CHANCE:
            return False
        span, price_span = (np.nanquantile(each, [0.05, 0.95]) for each in (values, offers.prices))
        return bool(np.all((price_span / 2 < span) & (span < price_span * 2)))

    def fixes_price(self, variable: Variable, share: float) -> bool:
        """Whether the column's value all but tells the price, in whatever form and with some rows mistaken or empty."""
        values = variable.values[self._kept]
        filled = ~np.isnan(values)
        tests = ((_groups(values[rows], MAX_LEVELS), self._ranks[rows]) for rows in (slice(None), filled))
        return variable.kind != "time" and any(
            _decides(*test, share) for test in tests if 2 * len(test[1]) > len(values)
        )

    def follows_from_price(self, variable: Variable, share: float) -> bool:
        """Whether the price all but tells the column's value, as it tells its own band or one arm of several."""
        ranks = stats.rankdata(np.nan_to_num(variable.values[self._kept], nan=-np.inf))
        return _decides(_groups(self._offers.prices, MAX_LEVELS), ranks, share)

    def why_late(self, variable: Variable) -> str | None:
        """Why the column seems to follow from the offer or its outcome, and so to be no fact about the customer."""
        values, prices = variable.values[self._kept], self._offers.prices
        if variable.kind == "money" and abs(_correlation(values, prices)) > 0.99:
            return "it is the price in another form"
        if variable.kind != "text" and abs(_correlation(values, prices * self._offers.quantities)) > 0.99:
            return "it gives the outcome away, as revenue does"
        # A time only ever gives the outcome away by being absent.
        present = (np.nan_to_num(values) != 0).astype(np.intp)
        splits = [present] if variable.kind == "time" else [present, next(self._groupings(variable))]
        if any(_explained(groups, self._sold)[0] > 0.97 for groups in splits):
            return "it gives the outcome away"
        if any(self._rules_out(groups, self._sold, self._expected, 1) for groups in splits):
            return "some of its values all but rule out a sale, as a step towards one would"
        found = any(self._rules_out(groups, 1 - self._sold, 1 - self._expected, -1) for groups in splits)
        return "some of its values appear only with a sale" if found else None

    def why_follows_outcome(self, variable: Variable) -> str | None:
        """A weaker sign, which a real trait can show by coincidence. So `about_prices` must still name the column."""
        groups = next(self._groupings(variable))
        (share, chance), (rest, luck) = _explained(groups, self._ranks), _explained(groups, self._ranks_by_outcome)
        bearing = self.bearing_on_sales(variable)  # Hardly any trait decides half of the outcome.
        found = chance < _CHANCE and (luck > _CHANCE or bearing > 0.5) and 4 * rest < share < bearing
        return "it goes with the price by way of the outcome" if found else None

    def _rules_out(self, groups: Groups, events: Floats, expected: Floats, direction: int) -> bool:
        """Whether some groups lack the events that their prices lead one to expect, and no real trait explains it.

        A real trait may rule out a sale too. But a higher price does not move people into it, as it does into the group
        that never reached the till; and it seldom leaves just one group for all the events.
        """
        sizes, seen, due = np.bincount(groups), np.bincount(groups, events), np.bincount(groups, expected)
        chances = stats.binom.cdf(seen, sizes, np.clip(due / np.maximum(sizes, 1), 0, 1))
        if not (lacking := (seen <= due / 10) & (chances < _CHANCE / len(sizes))).any():
            return False
        moved = direction * _correlation(1.0 * lacking[groups], self._ranks) * np.sqrt(len(groups))
        alone = np.sum(~lacking) == 1 and seen[lacking].sum() <= due[lacking].sum() / 50
        return bool(moved > stats.norm.isf(1 - _CHANCE if alone else _CHANCE))

    def about_prices(self, offers: Offers, features: _Named, unused: _Named) -> Iterator[str]:
        """Warnings that name each column that predicts the price. An unused one must add to what the features do."""
        residuals, share, chance = regress_on_features(offers.rows(self._kept), self._ranks)
        shares = self._predictors(features, self._ranks)
        if shares or (features and chance < _CHANCE**2 and share > 0.1):  # Features may also predict it only together.
            share = max([share, *shares.values()])
            harm = "Too little is left, so do not rely on this fit" if share > 0.95 else "The fit allows for that"
            yield (
                f"Prices seem to have followed the features, chiefly {listed(shares or features)}: they predict "
                f"{share:.0%} of the variation in price. {harm}. The result is biased if prices also followed "
                "what the file lacks, or if such a feature came after the offer; --feature-column chooses others."
            )
        if shares := self._predictors(unused, residuals):
            yield (
                f"Prices seem to have followed {listed(shares)}, which the fit leaves out ({max(shares.values()):.0%} "
                "of the variation in price). If that came before the offer and affects sales, the fit mistakes its "
                "effect for the price's, and the best price may be far off. Prices set at random would settle it."
            )

    def _predictors(self, variables: _Named, target: Floats) -> dict[str, float]:
        """Each column's share of the variance in price, the largest first, if Bonferroni's bound rules out luck."""
        shares = {}
        for name, variable in variables.items():
            tests = [(*_explained(groups, target), groups) for groups in self._groupings(variable)]
            for share, chance, groups in sorted(tests, key=lambda test: -test[0]):
                share *= float(target.var() / self._ranks.var())
                sure = chance * len(tests) * len(variables) < _CHANCE and share > _LEAST_SHARE
                if sure and name not in shares and _beats_shuffles(groups, target):
                    shares[name] = share
        return dict(sorted(shares.items(), key=lambda pair: -pair[1]))

    def _groupings(self, variable: Variable) -> Iterator[Groups]:
        """The plainest first. Few groups show a trend, and many show seasons, promotions and single customers."""
        values = variable.values[self._kept]
        few_texts = variable.kind == "text" and len(np.unique(values)) <= min(MAX_LEVELS, len(values) // 4)
        for count in (MAX_LEVELS,) if few_texts else (10, 3, 50, len(values) // 3):
            yield _groups(values, count)
        if variable.kind == "time":
            yield _groups(values // 1 % 7, 7)
            yield _groups(values % 1 * 24 // 1, 24)


def _groups(values: Floats, count: int) -> Groups:
    """Numbers the rows by their value, or by its quantile if there are over `count`. Gaps form a group of their own."""
    distinct, groups = np.unique(values, return_inverse=True)
    if np.isfinite(distinct).sum() <= count:
        return groups
    quantiles = stats.rankdata(groups, "min") * count // (len(values) + 1)
    return np.unique(np.where(np.isnan(values), -1, quantiles), return_inverse=True)[1]


def _group_means(groups: Groups, target: Floats) -> Floats:
    return np.asarray((np.bincount(groups, target) / np.maximum(np.bincount(groups), 1))[groups])


def _explained(groups: Groups, target: Floats) -> tuple[float, float]:
    """A one-way analysis of variance: the adjusted R², and the F test's p-value."""
    between = np.count_nonzero(np.bincount(groups)) - 1
    within = len(target) - 1 - between
    if not (between and within and target.var() > 1e-12):
        return 0.0, 1.0
    left = max(1e-12, np.var(target - _group_means(groups, target)) / target.var())
    chance = stats.f.sf((1 - left) / between / (left / within), between, within)
    return float(1 - left * (len(target) - 1) / within), float(chance)


def _decides(groups: Groups, target: Floats, share: float) -> bool:
    explained, chance = _explained(groups, target)
    return explained > share and chance < _CHANCE**2


def _beats_shuffles(groups: Groups, target: Floats) -> bool:
    """A permutation test. The F test alone is too eager where a rare value meets a rare price."""
    rng, sizes = np.random.default_rng(0), np.maximum(np.bincount(groups), 1)
    shuffles = (rng.permutation(target) for _ in range(min(5_000, 3_000_000 // len(target))))
    spreads = (np.sum(np.bincount(groups, each) ** 2 / sizes) for each in chain([target], shuffles))
    seen = next(spreads) * (1 - 1e-12)
    return all(spread < seen for spread in spreads)


def _correlation(first: Floats, second: Floats) -> float:
    first, second = first[np.isfinite(first)], second[np.isfinite(first)]
    return float(np.corrcoef(first, second)[0, 1]) if len(first) > 2 and np.ptp(first) and np.ptp(second) else 0.0
