"""What a simulation found, as numbers and as a sentence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray

from veilprice.protocol.sales import Sales
from veilprice_aggregator.policies.base import Floats
from veilprice_aggregator.settings import Campaign
from veilprice_aggregator.simulation.population import Population

SHOWN_CUSTOMERS = 400


@dataclass(frozen=True, eq=False)
class Run:
    """One run's expected earnings up to each checkpoint: under the policy, the starting price and the best prices."""

    earned: Floats
    starting: Floats
    best: Floats
    personalising: float
    """How much more the whole run earned than if each arm had charged everyone its mean price."""
    learned_prices: Floats
    failed_fits: int


@dataclass(frozen=True, eq=False)
class Result:
    """Regret is the percentage of the best possible earnings that is given up; earnings are net of unit cost."""

    campaign: Campaign = field(repr=False)
    customers: int
    regret_percent: float
    """The mean over the runs."""
    standard_error: float | None
    """That of `regret_percent`; None after a single run."""
    starting_price_regret_percent: float
    best_flat_regret_percent: float
    best_flat_price: float
    best_possible_earnings: float
    """For each customer, in currency units."""
    gain_percent: float | None
    """How much more the policy earns than the starting price; None if that earns nothing."""
    break_even_customers: int | None
    """From here on, the mean run has earned more in total than the starting price; None if it ends behind."""
    regrets: Floats = field(repr=False)
    """Each run's regret."""
    leads: Floats = field(repr=False)
    """Each run's earnings less those of the starting price on the same customers, in currency units."""
    checkpoints: NDArray[np.int64] = field(repr=False)
    regret_curves: Floats = field(repr=False)
    """Each run's (rows) regret over the customers up to each checkpoint (columns)."""
    best_prices: Floats = field(repr=False)
    """The best price for each of a few hundred customers."""
    learned_prices: Floats = field(repr=False)
    """Each run's (rows) last best guess for those customers (columns)."""
    personalising_percent: float | None = None
    """The part of `gain_percent` that would be lost if each arm charged everyone its mean price."""
    starting_earnings: float = field(default=math.nan, repr=False)
    """For each customer, at the starting price."""
    conversion: float = field(default=math.nan, repr=False)
    """The share who buy at the best flat price."""
    failed_fits: int = 0
    """The updates, over all runs, whose fit failed. Each left the prices as they were, as it would in the daemon."""

    @property
    def epsilon(self) -> float | None:
        """None for CPPQ without privacy."""
        campaign = self.campaign
        return None if campaign.policy == "cppq" and not campaign.cppq.private else campaign.epsilon

    @property
    def level_percent(self) -> float | None:
        """The rest of `gain_percent`, which comes from moving everyone's price."""
        gain, personalising = self.gain_percent, self.personalising_percent
        return None if gain is None or personalising is None else gain - personalising

    @property
    def spread(self) -> tuple[float, float]:
        """The 10th and 90th percentiles of the runs' regrets."""
        low, high = np.percentile(self.regrets, [10, 90])
        return float(low), float(high)

    @property
    def runs_ahead(self) -> int:
        """The runs that earned more than the starting price."""
        return int((self.leads > 0).sum())

    def sentence(self) -> str:
        """The answer in plain words."""
        return " ".join([self._comparison(), *failed_fits_note(self.failed_fits)])

    def _comparison(self) -> str:
        price, runs = self.campaign.price, len(self.regrets)
        privacy = "without privacy" if self.epsilon is None else f"at ε = {self.epsilon:g}"
        policy = self.campaign.policy + " with known sales" * (self.campaign.sales is Sales.KNOWN)
        if self.campaign.price_epsilon:
            privacy += f" and a price ε of {self.campaign.price_epsilon:g}"
        opening = f"Over {self.customers:,} simulated customers {privacy}, {policy} earns"
        start = price_text(self.campaign, price.starting_price)
        start = start if self.campaign.items else f"the starting price of {start}"
        if not self.leads.any():
            return f"{opening} the same as {start}."
        lead = float(self.leads.mean())
        size = f"{abs(lead):,.2f} {price.currency}" if self.gain_percent is None else f"{abs(self.gain_percent):.1f}%"
        even = self.break_even_customers
        ending = f"breaks even after about {even:,} customer{'s' * (even > 1)}" if even else "does not break even"
        text = f"{opening} {size} {'more' if lead > 0 else 'less'} than {start}, and {ending}."
        if runs == 1:
            return f"{text} That is one run, which may be luck."
        unsure = abs(lead) < 2 * float(self.leads.std(ddof=1)) / math.sqrt(runs)
        doubt = "; the difference is within chance" if unsure else ""
        return f"{text} It ends ahead in {self.runs_ahead} of {runs} runs{doubt}."

    def as_json(self) -> dict[str, object]:
        """The single figures, by name."""
        return {
            "policy": self.campaign.policy,
            "epsilon": self.epsilon,
            "customers": self.customers,
            "runs": len(self.regrets),
            "regret_percent": self.regret_percent,
            "standard_error": self.standard_error,
            "regret_percent_p10": self.spread[0],
            "regret_percent_p90": self.spread[1],
            "starting_price": self.campaign.price.starting_price,
            "starting_price_regret_percent": self.starting_price_regret_percent,
            "best_flat_price": self.best_flat_price,
            "best_flat_regret_percent": self.best_flat_regret_percent,
            "best_possible_earnings": self.best_possible_earnings,
            "gain_percent": self.gain_percent,
            "runs_ahead": self.runs_ahead,
            "break_even_customers": self.break_even_customers,
            "answer": self.sentence(),
            "sales": self.campaign.sales,
            "level_percent": self.level_percent,
            "personalising_percent": self.personalising_percent,
            "price_epsilon": self.campaign.price_epsilon,
            "best_flat_percent": list_percent(self.campaign, self.best_flat_price),
            "failed_fits": self.failed_fits,
        }


def list_percent(campaign: Campaign, level: float) -> float | None:
    """How far a list's level is from today's prices; None for one product."""
    return round(100 * (level / campaign.price.starting_price - 1), 2) + 0.0 if campaign.items else None


def price_text(campaign: Campaign, price: float) -> str:
    """A price in the seller's terms. The price that names a list's level means nothing to them."""
    if (percent := list_percent(campaign, price)) is None:
        return f"{price:.{campaign.price.decimals}f} {campaign.price.currency}"
    return f"today's list {percent:+.3g}%" if percent else "today's list"


def failed_fits_note(count: int) -> list[str]:
    note = f"The policy's fit failed {count:,} time{'s' * (count > 1)}, and each time its prices stayed as they were."
    return [note] if count else []


def checkpoints(customers: int) -> NDArray[np.int64]:
    """Where a run notes its totals: at every number with two significant digits, and at the end."""
    round_numbers = (np.arange(10, 100) * 10 ** np.arange(len(str(customers)))[:, None]).ravel()
    marks = np.r_[1:10, round_numbers].astype(np.int64)
    return np.append(marks[marks < customers], np.int64(customers))


def summarise(campaign: Campaign, customers: int, population: Population, runs: Sequence[Run]) -> Result:
    earned, starting, best = (np.array([getattr(r, name) for r in runs]) for name in ("earned", "starting", "best"))
    marks, best_each = checkpoints(customers), float(population.best_earnings.mean())
    starting_each = float(population.flat_earnings(campaign.price.starting_price).mean())
    # Divided by the population's mean, since a run's first few customers may be worth nothing.
    curves = 100 * (best - earned) / (best_each * marks)
    regrets, leads = curves[:, -1], earned - starting
    behind = np.flatnonzero(leads.mean(axis=0) <= 0)
    ahead_from = behind[-1] + 1 if behind.size else 0

    def as_gain(amounts: ArrayLike) -> float | None:
        return 100 * float(np.mean(np.asarray(amounts))) / (starting_each * customers) if starting_each > 0 else None

    return Result(
        campaign=campaign,
        customers=customers,
        regret_percent=float(regrets.mean()),
        standard_error=float(regrets.std(ddof=1)) / math.sqrt(len(runs)) if len(runs) > 1 else None,
        starting_price_regret_percent=100 * (1 - starting_each / best_each),
        best_flat_regret_percent=100 * (1 - population.best_flat_earnings / best_each),
        best_flat_price=population.best_flat_price,
        best_possible_earnings=best_each,
        gain_percent=as_gain(leads[:, -1]),
        personalising_percent=as_gain([run.personalising for run in runs]),
        starting_earnings=starting_each,
        conversion=population.share_buying(population.best_flat_price),
        failed_fits=sum(run.failed_fits for run in runs),
        break_even_customers=int(marks[ahead_from]) if ahead_from < len(marks) else None,
        regrets=regrets,
        leads=leads[:, -1],
        checkpoints=marks,
        regret_curves=curves,
        best_prices=population.best_prices[:SHOWN_CUSTOMERS].copy(),
        learned_prices=np.array([run.learned_prices for run in runs]),
    )
