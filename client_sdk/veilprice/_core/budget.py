"""One customer's privacy budget, in integers, so that ten spends of 0.1 fit a budget of 1."""

import math
from collections.abc import Iterable
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

_DECIMALS = 20  # The shortest decimal of any double from 0.001 up has no more.
SKEW_SECONDS = 300
"""How far two clocks may differ, and both be right."""


@lru_cache(maxsize=64)
def units(epsilon: float) -> int:
    """ε as the decimal that was written, in units of 10^-20."""
    numerator, denominator = Decimal(repr(epsilon)).as_integer_ratio()
    return int(numerator * 10**_DECIMALS // denominator)


def as_decimal(amount: int) -> Decimal:
    whole, fraction = divmod(amount, 10**_DECIMALS)
    return Decimal(f"{whole}.{fraction:0{_DECIMALS}}".rstrip("0").rstrip("."))


class Moment(NamedTuple):
    """The present, by the three clocks that can renew a budget."""

    time: float
    uptime: float
    date: float = 0
    """When the sheet in hand was issued."""
    doubted_until: float = 0
    """The latest `valid_until` of any sheet that arrived dated ahead of this machine's clock."""


class Account(NamedTuple):
    """What a customer has spent in one campaign, and when the first of it was spent, by each clock."""

    spent: int
    time: float
    uptime: float
    date: int


class Budget(NamedTuple):
    total: int
    period_seconds: float | None
    overall: int | None = None
    """The limit on the sum over all campaigns."""

    @property
    def most(self) -> int:
        """What a new customer can spend."""
        return self.total if self.overall is None else min(self.total, self.overall)

    def current(self, account: Account | None, now: Moment) -> Account | None:
        """The account, or None if it has been renewed.

        The wall clock can jump, so a second witness must agree that a period has passed: the machine's uptime, or the
        date of a newer sheet. Neither can renew a budget alone.
        """
        if account is None or self.period_seconds is None:
            return account
        witnessed = max(now.uptime - account.uptime, now.date - max(account.date, now.doubted_until))
        return None if min(now.time - account.time, witnessed) >= self.period_seconds else account

    def left(self, account: Account | None, elsewhere: Iterable[Account], now: Moment) -> int:
        """What remains, given the customer's account here and their accounts in other campaigns."""
        spent = self._spent(account, now)
        left = self.total - spent
        if self.overall is not None:
            left = min(left, self.overall - spent - sum(self._spent(other, now) for other in elsewhere))
        return max(0, left)

    def charge(self, account: Account | None, cost: int, now: Moment) -> Account:
        if account := self.current(account, now):
            return account._replace(spent=account.spent + cost)
        return Account(cost, now.time, now.uptime, math.ceil(max(now.time, now.date, now.doubted_until)))

    def _spent(self, account: Account | None, now: Moment) -> int:
        return found.spent if (found := self.current(account, now)) else 0
