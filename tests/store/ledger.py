"""A plain model of a campaign's money: it remembers every event, and adds everything up afresh each time."""

import math
from collections import Counter, defaultdict
from fractions import Fraction

import numpy as np

from veilprice.protocol.sales import CONTROL
from veilprice.protocol.values import UNIT

DAY = 86_400


def exact(number):
    return Fraction(str(number))


def figures(store, name, phase=1):
    """The store's totals, in the form of `Ledger.figures`."""
    [found] = (each for each in store.phases(name) if each.number == phase)
    rows = {("group", True): found.control, ("group", False): found.others}
    for span in 1, 7:
        for day, control, others in store.days(name, phase, span):
            rows |= {(span, day, True): control, (span, day, False): others}
    rows |= {("level", Fraction(level)): totals for level, totals in store.levels(name, phase).items()}
    rows |= {("item", item): totals for item, totals in store.items(name, phase).items()}
    keys = "buyers", "orders", "revenue", "profit"
    sums = {(*place, key): getattr(totals, key, 0) for place, totals in rows.items() for key in keys}
    return _rounded(sums | {("visits", True): found.control.visits, ("visits", False): found.others.visits})


def _rounded(sums):
    """To 12 decimals, since a share of an amount may have no end."""
    return {key: rounded for key, value in sums.items() if (rounded := round(Fraction(value), 12))}


class Ledger:
    """For one sheet, whose sales each give `paid_at`, and of whose orders each has refunds of one kind with no id."""

    def __init__(self, sheet, campaign):
        self._sheet, self._campaign = sheet, campaign
        self.visits, self.orders = set(), defaultdict(list)

    def record(self, ticket, request):
        self.visits.add(ticket)
        self.orders[ticket, request.order].append(request)

    def _rate(self, currency):
        return exact(self._campaign.price.rate(currency))

    def _sale(self, ticket, request):
        """Whether it has an amount, its revenue, and each item's name, quantity, revenue and cost."""
        prices, lines = self._sheet.items_at(ticket.price), []
        for name, quantity in sorted((request.items or {next(iter(prices)): request.sold}).items()):
            cost = (self._campaign.listed_items.get(name) or self._campaign.price).unit_cost
            worth = exact(quantity) * self._rate(prices[name].currency)
            lines.append((name, exact(quantity), worth * exact(prices[name].price), worth * exact(cost)))
        revenue = listed = sum(line[2] for line in lines)
        if request.amount:
            revenue = exact(request.amount) * self._rate(request.currency)
            lines = [(name, quantity, own * revenue / listed, cost) for name, quantity, own, cost in lines]
        return bool(request.amount), revenue, lines

    def _net(self, ticket, events):
        """Each item's name, revenue and cost."""
        sales = [self._sale(ticket, each) for each in events if each.sold or each.items]
        cancelled = {each.refund for each in events if each.cancel_refund}
        refunds = [each for each in events if not (each.sold or each.items or each.refund in cancelled)]
        if not sales or any(each.refunded_all for each in refunds):
            return []
        _, revenue, lines = max(sales)
        kept = 1 - max([exact(each.refunded) for each in refunds], default=0) / sum(line[1] for line in lines)
        amounts = defaultdict(Fraction)
        for each in refunds:
            if each.amount:
                amounts[each.refund] = max(amounts[each.refund], exact(each.amount) * self._rate(each.currency))
        left = revenue * kept - sum(amounts.values())
        if kept <= 0 or (any(amounts.values()) and left <= 0):
            return []
        return [(name, own * left / revenue if revenue else 0, cost * kept) for name, _, own, cost in lines]

    def _payments(self):
        """For each ticket that has any: when it first paid, and the time and net lines of each order that counts."""
        paid = defaultdict(list)
        for (ticket, _), events in self.orders.items():
            if times := [each.paid_at for each in events if each.paid_at]:
                paid[ticket].append((min(times), self._net(ticket, events)))
        for ticket, orders in paid.items():
            first = min(at for at, _ in orders)
            end = min(first, self._sheet.valid_until) + (self._campaign.value_seconds or math.inf)
            yield ticket, first, [(at, lines) for at, lines in orders if at <= end and lines]

    def _in_control(self, ticket):
        return self._sheet.assignment(ticket.report.arm) is CONTROL

    def _places(self, ticket, at):
        day, control = at // DAY, self._in_control(ticket)
        monday = next(each for each in range(day, day - 7, -1) if each % 7 == 4)
        level = Fraction(ticket.price, 10**self._sheet.price_decimals)
        return ("group", control), (1, day, control), (7, monday, control), ("level", level)

    def figures(self):
        sums = Counter(("visits", self._in_control(ticket)) for ticket in self.visits)
        for ticket, first, orders in self._payments():
            for place in self._places(ticket, first):
                sums[*place, "buyers"] += any(revenue for _, lines in orders for _, revenue, _ in lines)
            for at, lines in orders:
                sums.update((*place, "orders") for place in self._places(ticket, at))
                for name, revenue, cost in lines:
                    sums["item", name, "orders"] += 1
                    for place in (*self._places(ticket, at), ("item", name)):
                        sums[*place, "revenue"] += revenue
                        sums[*place, "profit"] += revenue - cost
        return _rounded(sums)

    def tallies(self, cap):
        """For each arm: the reports, the sums of weights and their squares, of the reports' rows, and of buyers'."""
        weights, found = {}, defaultdict(float)
        for ticket, _, orders in self._payments():
            margin = ticket.price / 10**self._sheet.price_decimals - float(self._campaign.price.unit_cost)
            profit = sum(revenue - cost for _, lines in orders for _, revenue, cost in lines)
            weights[ticket] = np.clip(float(profit) / margin, -cap, cap)
        for each in self.visits:
            row, w = np.clip(np.frombuffer(each.report.values, "<i4") / UNIT, -1, 1), weights.get(each, 0)
            found[self._sheet.assignment(each.report.arm)] += np.array([1, w, w * w, *row, *(w * row)])
        return found
