"""All that the pooled policy remembers, and its stored formats."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.design import Design
from veilprice_aggregator.policies.pooled.fit import Posterior
from veilprice_aggregator.policies.pooled.likelihood import Dispersion
from veilprice_aggregator.policies.pooled.model import IDLE_CELLS, LINK, Model, Surface
from veilprice_aggregator.policies.pooled.observations import Observations
from veilprice_aggregator.policies.pooled.prior import IDLE, Prior
from veilprice_aggregator.policies.state import pack, unpack

STATE_VERSION = 3


@dataclass(frozen=True, eq=False)
class Progress:
    """The policy's counters, in reports."""

    round: int = 0
    seen: int = 0
    updated_at: int = 0
    shifted_at: int = 0
    spent: float = 0.0
    """What experiments have cost, in customers' worth of earnings."""
    cost: float = 0.0
    """The same, for each report of the present round."""
    fitted_sold: float = 0.0
    """The quantity sold in the recent rounds, when they were last fitted."""


@dataclass(frozen=True, eq=False)
class State:
    posterior: Posterior
    observations: Observations
    best: Floats
    prices: Floats
    """Of the present round's arms."""
    progress: Progress


class Saved(dict[str, NDArray[Any]]):
    """The arrays of a stored state, in whichever format."""

    def __init__(self, data: bytes) -> None:
        super().__init__(unpack(data, "pooled", STATE_VERSION))

    def __missing__(self, key: str) -> NDArray[Any]:
        raise StoreError(f"the saved state of the pooled policy is damaged: it has no {key}")

    def state(self, model: Model, prior: Prior, dispersion: Dispersion) -> State:
        """`dispersion` is for a format that has none."""
        if self["version"] == 1:
            self._upgrade_1(model, dispersion)
        if self["theta"].shape != (model.size,):
            raise StoreError("the saved state of the pooled policy was made for other features")
        if self["version"] <= 2:
            self._upgrade_2(model, prior)
        mode = Surface(model, self["theta"], tuple(self["idle_cells"].tolist()))
        posterior = Posterior(mode, self["covariance"], self["variances"], Dispersion(*self["dispersion"].tolist()))
        design = Design(*(self[f"design_{field.name}"] for field in fields(Design)))
        observations = Observations(design, *(self[field.name] for field in fields(Observations)[1:]))
        progress = Progress(*(self[field.name].item() for field in fields(Progress)))
        return State(posterior, observations, self["best"], self["prices"], progress)

    def _upgrade_1(self, model: Model, dispersion: Dispersion) -> None:
        """Format 1 had hidden sales only, no idle shares, and a unit cost that could not change."""
        nothing, places = np.zeros_like(self["counts"]), np.full(IDLE_CELLS, len(self["theta"]) - 3)

        def widened(matrix: Floats, diagonal: float) -> Floats:
            matrix = np.insert(np.insert(matrix, places, 0, axis=0), places, 0, axis=1)
            added = places + np.arange(IDLE_CELLS)
            matrix[added, added] = diagonal
            return matrix

        self.update(
            unit_cost=np.array(model.unit_cost),
            dispersion=np.array([dispersion.swing, dispersion.basket]),
            design_prices=model.unit_cost + np.exp(self["log_margins"]),
            design_v_low=self["few"],
            design_v_high=self["many"],
            design_bands=self["bands"],
            totals=np.column_stack([self["counts"], self["sums"], nothing, nothing]),
            idle_cells=np.zeros(0, dtype=np.int64),
            theta=np.insert(self["theta"], places, 0),
            variances=np.insert(self["variances"], places, IDLE**2),
            covariance=widened(self["covariance"], IDLE**2),
            score=np.insert(self["pull"], places, 0),
            information=widened(self["information"], 0),
            fitted_sold=np.array(0.0),
        )

    def _upgrade_2(self, model: Model, prior: Prior) -> None:
        """In format 2, a was its terms plus θ[LINK] times log m*'s pattern. Each cell's demand stays as it was."""
        old, level, margin = self["theta"], model.level_patterns, model.margin_patterns
        forward = np.eye(model.size)
        forward[level] += old[LINK] * forward[margin]
        back, theta = np.linalg.inv(forward), forward @ old
        forward[level, LINK] = old[margin]
        forward[LINK] = back[LINK] = 0
        covariance = forward @ self["covariance"] @ forward.T
        theta[LINK], covariance[LINK, LINK] = prior.mean[LINK], prior.variances[LINK]
        self.update(
            theta=theta,
            covariance=covariance,
            variances=prior.relearn(theta, covariance, prior.variances),
            score=back.T @ (self["score"] - old[LINK] * self["information"][:, LINK]),
            information=back.T @ self["information"] @ back,
        )


def dump(state: State, bins: tuple[int, ...]) -> bytes:
    posterior, observations = state.posterior, state.observations
    return pack(
        "pooled",
        STATE_VERSION,
        bins=np.array(bins, dtype=np.int64),
        unit_cost=posterior.mode.model.unit_cost,
        theta=posterior.mode.theta,
        idle_cells=np.array(posterior.mode.idle_cells, dtype=np.int64),
        covariance=posterior.covariance,
        variances=posterior.prior_variances,
        dispersion=[posterior.dispersion.swing, posterior.dispersion.basket],
        best=state.best,
        prices=state.prices,
        **{f"design_{name}": table for name, table in vars(observations.design).items()},
        **{name: table for name, table in vars(observations).items() if name != "design"},
        **vars(state.progress),
    )
