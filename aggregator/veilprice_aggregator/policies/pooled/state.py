"""All that the pooled policy remembers, and its stored formats."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from veilprice.protocol.sales import Sales
from veilprice_aggregator.errors import StoreError
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.policies.pooled.arms import Arms
from veilprice_aggregator.policies.pooled.estimator.model import LATE, LINK, Model, Posterior, Surface
from veilprice_aggregator.policies.pooled.estimator.observations import CONTROL_ROW, SOLD, Observations
from veilprice_aggregator.policies.pooled.estimator.prior import Prior
from veilprice_aggregator.policies.state import pack, unpack
from veilprice_aggregator.settings import Campaign

STATE_VERSION = 4


@dataclass(eq=False)
class Progress:
    """The policy's counters. All but the first count reports."""

    round: int = 0
    seen: int = 0
    updated_at: int = 0
    shifted_at: int = 0
    phase_at: int = 0
    length: int = 0
    """Of the present round."""


@dataclass(frozen=True, eq=False)
class State:
    posterior: Posterior
    observations: Observations
    best: Floats
    arms: Arms
    """Of the present round."""
    progress: Progress


def dump(state: State, bins: tuple[int, ...]) -> bytes:
    posterior, observations = state.posterior, state.observations
    past = vars(observations.arms) | {"prices": observations.arms.prices.astype(np.float32)}
    return pack(
        "pooled",
        STATE_VERSION,
        bins=np.array(bins, dtype=np.int64),
        unit_cost=posterior.mode.model.unit_cost,
        theta=posterior.mode.theta,
        covariance=posterior.covariance,
        variances=posterior.prior_variances,
        swing=posterior.swing,
        crowds=np.array(posterior.crowds, dtype=np.int64),
        best=state.best,
        **vars(state.arms),
        **{f"design_{name}": table for name, table in past.items()},
        **{field.name: getattr(observations, field.name) for field in fields(Observations)[1:]},
        **vars(state.progress),
    )


class Saved(dict[str, NDArray[Any]]):
    """The arrays of a stored state, in whichever format."""

    def __init__(self, data: bytes) -> None:
        super().__init__(unpack(data, "pooled", STATE_VERSION))

    def __missing__(self, key: str) -> NDArray[Any]:
        raise StoreError(f"the saved state of the pooled policy is damaged: it has no {key}")

    def state(self, model: Model, prior: Prior, campaign: Campaign) -> State:
        version = int(self["version"])
        if self["theta"].shape != (model.size + {1: -1, 2: 2, 3: 2}.get(version, 0),):
            raise StoreError("the saved state of the pooled policy was made for other features")
        if version == 1:
            self._rename_1(model)
        if version <= 3:
            self._upgrade_3(model, prior, campaign)
        if version <= 2:
            self._move_link(model, prior)
        self["design_prices"] = self["design_prices"].astype(np.float64)
        mode, crowds = Surface(model, self["theta"]), tuple(map(tuple, self["crowds"].tolist()))
        posterior = Posterior(mode, self["covariance"], self["variances"], float(self["swing"]), crowds)
        arms, past = (Arms(*(self[prefix + field.name] for field in fields(Arms))) for prefix in ("", "design_"))
        observations = Observations(past, *(self[field.name] for field in fields(Observations)[1:]))
        progress = Progress(*(self[field.name].item() for field in fields(Progress)))
        return State(posterior, observations, self["best"], arms, progress)

    def _rename_1(self, model: Model) -> None:
        """Format 1 had hidden sales only, no crowds, and a unit cost that could not change."""
        self.update(
            unit_cost=np.array(model.unit_cost),
            dispersion=np.array([model.tuning.swing**2, 1]),
            design_prices=model.unit_cost + np.exp(self["log_margins"]),
            design_v_low=self["few"],
            design_v_high=self["many"],
            design_bands=self["bands"],
            totals=np.column_stack([self["counts"], self["sums"], np.zeros((len(self["sums"]), 2))]),
            idle_cells=np.zeros(0, dtype=np.int64),
            score=self["pull"],
        )

    def _upgrade_3(self, model: Model, prior: Prior, campaign: Campaign) -> None:
        """Formats 2 and 3 had three crowds' shares in θ where δ now is. None had the squares of weights."""
        old, rounds, sold = self["theta"], self["rounds"], self["totals"][:, SOLD]
        keep, shared = np.zeros((model.size, len(old))), model.size + LATE
        keep[:shared, :shared], keep[-3:, -3:] = np.eye(shared), np.eye(3)
        late = prior.variances * (np.arange(model.size) == shared)
        numbers = np.arange(len(rounds)) - rounds.searchsorted(rounds)
        if campaign.control_per_million:
            numbers[np.diff(rounds, append=-1) != 0] = CONTROL_ROW
        present = (rounds == self["round"]) & (numbers != CONTROL_ROW)
        self.update(
            {name: self[f"design_{name}"][present] for name in ("v_low", "v_high", "bands")},
            theta=keep @ old,
            covariance=keep @ self["covariance"] @ keep.T + np.diag(late),
            variances=keep @ self["variances"] + late,
            score=keep @ (self["score"] - self["information"] @ (old - keep.T @ keep @ old)),
            information=keep @ self["information"] @ keep.T,
            swing=np.array(1e4 if campaign.sales is Sales.KNOWN else self["dispersion"][0]),
            crowds=np.array([(cell, 0, self["round"]) for cell in self["idle_cells"]], dtype=np.int64),
            exposure=np.ones((len(rounds), 1), dtype=np.float32),
            numbers=numbers,
            totals=np.column_stack([self["totals"], sold * self["dispersion"][1], np.abs(sold), 0 * sold]),
            phase_at=np.array(0),
            length=np.array(0),
        )

    def _move_link(self, model: Model, prior: Prior) -> None:
        """Before format 3, a was its terms plus θ[LINK] times log m*'s pattern. Each cell's demand stays as it was."""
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
