"""A plain model of a campaign's sales: it remembers every ticket, and adds everything up afresh each time."""

from collections import defaultdict
from fractions import Fraction

import numpy as np

from veilprice.protocol.sales import CONTROL
from veilprice.protocol.values import UNIT
from veilprice_aggregator.results.gain import Group
from veilprice_aggregator.store.records import EVERYTHING, SalesTotals


class Ledger:
    def __init__(self, sheet):
        self._sheet = sheet
        self.visits, self.tickets, self.orders = set(), set(), {}

    def record(self, ticket, request):
        self.visits.add(ticket)
        self.tickets.add(ticket)
        _, sold, refunded = self.orders.get(request.order, (ticket, 0.0, 0.0))
        refunded = max(refunded, EVERYTHING if request.refunded_all else request.refunded)
        self.orders[request.order] = ticket, max(sold, request.sold), refunded

    def quantities(self):
        nets = defaultdict(Fraction)
        for ticket, sold, refunded in self.orders.values():
            if sold > refunded:
                nets[ticket] += Fraction(repr(sold)) - Fraction(repr(refunded))
        return {ticket: min(net, Fraction(self._sheet.quantity_max)) for ticket, net in nets.items()}

    def totals(self):
        """But for `tickets_first`, which depends on the order of events."""
        quantities, groups = self.quantities(), []
        for control in (True, False):
            visits = [each for each in self.visits if (each.report.arm == self._sheet.arm_number(CONTROL)) == control]
            sums = [0] * 5
            for each in visits:
                q = quantities.get(each, 0)
                r = q * Fraction(each.price, 10**self._sheet.price_decimals)
                sums = [total + term for total, term in zip(sums, (q, r, q * q, q * r, r * r), strict=True)]
            groups.append(Group(len(visits), *map(float, sums)))
        orders = sum(sold > refunded for _, sold, refunded in self.orders.values())
        return SalesTotals(orders, len(self.tickets), 0, *groups)

    def tallies(self, summarise):
        """For each arm: the reports, the quantity sold, the sums of the reports' rows, and those of the buyers'."""
        quantities, found = self.quantities(), defaultdict(float)
        for each in self.visits:
            row, q = summarise(np.frombuffer(each.report.values, "<i4")[None] / UNIT)[0], float(quantities.get(each, 0))
            found[each.report.arm] += np.array([1, q, *row, *(q * row)])
        return found
