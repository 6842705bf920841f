"""What an audit found."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from importlib.metadata import version
from typing import Any, Self

from jinja2 import Environment, PackageLoader, StrictUndefined

from veilprice.protocol.sales import Sales
from veilprice_aggregator.audit.confidence import CONFIDENCE

FORMAT = 1
CAVEAT = "A pass is evidence, not proof: it shows that these attacks failed, on this machine, on this many reports."
_PRICE_PAID = {
    False: "Whoever takes the payment sees the price paid, which can give away the cell.",
    True: "A price is private only under a sheet with price_epsilon. A client insists on that with max_price_epsilon.",
}
NOT_COVERED = (
    "The aggregator sees network addresses and visit times, and whether the app is still running when a window ends.",
    "By giving each client its own sheet, the aggregator can link a report to a fetch.",
    "An SDK in the seller's own back end protects customers from the aggregator, not from that back end.",
    "A budget that is kept in memory, or in a folder that is deleted, refills.",
    "A changed client can pick the sheet's cheapest price, or send false reports.",
)
_OF_SALES = {
    Sales.HIDDEN: (),
    Sales.KNOWN: ("With known sales, who buys is not hidden, and a buyer shows the seller their report and price.",),
}
_FAULTS_SHOWN = 4


@dataclass(frozen=True)
class Check:
    name: str
    claim: str
    """What holds if it passes."""
    faults: tuple[str, ...]
    ran: bool = True
    """False if the command did not take part, as it may choose for some checks."""

    @classmethod
    def of(cls, name: str, claim: str, faults: Iterable[str], *, ran: bool = True) -> Self:
        return cls(name, claim, tuple(dict.fromkeys(faults))[:_FAULTS_SHOWN] if ran else (), ran)

    @property
    def passed(self) -> bool:
        return not self.faults


@dataclass(frozen=True)
class Attack:
    """One attack on one pair of customers, scored on reports that played no part in choosing it."""

    name: str
    pair: tuple[str, str]
    reports: int
    right_guesses: int
    wrong_guesses: int
    epsilon_lower_bound: float
    sure_lower_bound: float
    """At the much higher confidence that it takes to call a violation."""
    roc: Sequence[tuple[float, float]]

    def as_json(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "roc"}


@dataclass(frozen=True)
class Findings:
    epsilon: float
    subject: str
    sheet: str
    reports: int
    """For each of the customers whose reports were attacked."""
    checks: Sequence[Check]
    attacks: Sequence[Attack]
    sales: str = "hidden"
    price_epsilon: float | None = None
    ticket_attacks: Sequence[Attack] = ()
    """A hostile seller's, on tickets with private prices."""

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def epsilon_lower_bound(self) -> float:
        return max((attack.epsilon_lower_bound for attack in self.attacks), default=0.0)

    @property
    def total_lower_bound(self) -> float | None:
        """On ε + price ε, from all that a ticket tells. None unless private prices were audited."""
        return max((attack.epsilon_lower_bound for attack in self.ticket_attacks), default=None)

    def as_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "passed": self.passed,
            "epsilon": self.epsilon,
            "epsilon_lower_bound": self.epsilon_lower_bound,
            "price_epsilon": self.price_epsilon,
            "total_epsilon": self.epsilon + self.price_epsilon if self.price_epsilon else None,
            "total_lower_bound": self.total_lower_bound,
            "confidence": CONFIDENCE,
            "reports": self.reports,
            "subject": self.subject,
            "sheet": self.sheet,
            "sales": self.sales,
            "veilprice": version("veilprice"),
            "checks": [{**asdict(check), "passed": check.passed} for check in self.checks],
            "attacks": [attack.as_json() for attack in self.attacks],
            "ticket_attacks": [attack.as_json() for attack in self.ticket_attacks],
            "caveat": CAVEAT,
            "not_covered": (
                _PRICE_PAID[self.total_lower_bound is not None],
                *NOT_COVERED,
                *_OF_SALES[Sales(self.sales)],
            ),
        }

    def as_html(self) -> str:
        """One page that needs no other file and runs no script."""
        environment = Environment(loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined)
        strongest = max(self.attacks, key=lambda attack: attack.epsilon_lower_bound, default=None)
        curves = [attack for attack in self.attacks if strongest and attack.pair == strongest.pair]
        return environment.get_template("report.html").render(
            self.as_json(), curves=curves, ratio=math.exp(self.epsilon)
        )
