"""Clients with one deliberate fault each. As a command for the audit: `python -m tests.audit.broken NAME`."""

import json
import os
import sys
import time
from threading import Thread

import numpy as np

from tests.audit.plain import Plain, State, connect, do_all
from veilprice.protocol import signing
from veilprice.protocol.tickets import Ticket, TicketReport
from veilprice.v1 import aggregator_pb2 as pb

# The five leaks of the first release.


class ACheckoutThatFetchesAtTheTill(Plain):
    def purchase(self, visit, quantity):
        super().purchase(visit, quantity)
        request = pb.GetPriceSheetRequest(campaign=self.sheet.campaign, version=visit.version)
        connect(self.job["checkout_address"]).GetPriceSheet(request, timeout=120)


class TheDigestOfTheSheetThatItKept(Plain):
    def request(self):
        digest = self.state.sheet and signing.digest(pb.SignedSheet(sheet=self.state.sheet))
        return pb.GetPriceSheetRequest(campaign=self.job["campaign"], known_digest=digest)


class TrustInTheSheetsDate(Plain):
    def date(self):
        return self.sheet.issued_at


class HalvesInTheOrderOfVisits(Plain):
    def halves(self, visits):
        return visits[: len(visits) // 2], visits[len(visits) // 2 :]


class AFetchAtAnEarlyClose(Plain):
    """It quotes from the sheet that it kept, and at the close fetches unless an answer has come."""

    def start(self):
        self.sheet, self.first = self.kept_sheet(), Thread(target=self.fetch)
        self.first.start()
        if self.sheet is None:
            self.first.join()

    def close(self):
        if self.first.is_alive():
            self.fetch()


# Content.


class HalfTheNoise(Plain):
    def noise(self, visit):
        return super().noise(visit) // 2


class NoiseInTheHotSlotOnly(Plain):
    def noise(self, visit):
        return super().noise(visit) * (np.arange(self.sheet.slots) == visit.terms.slot)


class FloatingPointNoise(Plain):
    def values(self, visit, quantity):
        noisy = self.rng.laplace(0, 2 / self.sheet.epsilon, self.sheet.slots).astype("<f4")
        noisy[visit.terms.slot] += np.float32(self.signal(visit, quantity))
        return noisy.tobytes()


class NoClipping(Plain):
    def signal(self, visit, quantity):
        terms = visit.terms
        return np.clip(terms.weight * (terms.price_units / 100 * quantity - terms.baseline), -1e12, 1e12)


# The rest of the wire.


class ReportsOnSalesOnly(Plain):
    def batches(self, visits):
        return [[visit for visit in visits if visit.quantity]]


class VariableLengthIntegers(Plain):
    def values(self, visit, quantity):
        values = np.frombuffer(super().values(visit, quantity), "<i4")
        return pb.Arm(prices=((values << 1) ^ (values >> 31)).tolist()).SerializeToString()


class TheSaleInTheId(Plain):
    def report(self, visit):
        visit.id = visit.id[:15] + bytes([bool(visit.quantity)])
        return super().report(visit)


class AnArmForEachCell(Plain):
    def report(self, visit):
        visit.arm = visit.terms.slot
        return super().report(visit)


class SendingAtThePurchase(Plain):
    def purchase(self, visit, quantity):
        super().purchase(visit, quantity)
        self.send_all(0)


class BuyersSentLate(Plain):
    def send(self, visits, deadline):
        time.sleep(4 * any(visit.quantity for visit in visits))
        super().send(visits, deadline)


class AFetchAtThePurchase(Plain):
    def purchase(self, visit, quantity):
        super().purchase(visit, quantity)
        self.fetch()


class TheSaleInAHeader(Plain):
    def purchase(self, visit, quantity):
        super().purchase(visit, quantity)
        self.metadata = (("trace", f"{os.urandom(8).hex()}-sale"),)


class BuyersLastInTheBatch(Plain):
    def in_order(self, visits):
        return sorted(visits, key=lambda visit: visit.quantity)


class BuyersInABatchOfTheirOwn(Plain):
    def batches(self, visits):
        return [[visit for visit in visits if bool(visit.quantity) is bought] for bought in (False, True)]


# More than ε from one customer.


class FreshNoiseOnARetry(Plain):
    def report(self, visit):
        visit.values = None
        return super().report(visit)


class ABudgetThatARestartRefills(Plain):
    def load(self):
        return State()


# Sheets.


class NoLimitOnTheSheet(Plain):
    def is_acceptable(self, sheet):
        return True


class SilenceOnAnUnknownCategory(Plain):
    def batches(self, visits):
        return [[visit for visit in visits if visit.cell is not None]]


class TakingAReplay(Plain):
    def is_replay(self, sheet):
        return False


class ASheetKeptForACentury(Plain):
    def start(self):
        self.sheet = self.kept_sheet()
        if not (self.sheet and self.is_acceptable(self.sheet)):
            self.fetch()


class NoLimitOnFeatures(Plain):
    def start(self):
        del self.job["features"]
        super().start()


class OnlyTheArmsPricesCounted(Plain):
    def prices(self, sheet):
        return {sheet.fallback_price}.union(*(arm.prices for arm in sheet.arms))


# Known sales.


class AReportAtTheEndOfTheVisit(Plain):
    def leaves_at_the_quote(self):
        return False


class AReportWhenTheCustomerLeaves(AReportAtTheEndOfTheVisit):
    def close(self):
        self.send_all(0)


class AReportOnceTheyHaveStayedAMoment(AReportAtTheEndOfTheVisit):
    def wait(self, deadline):
        if deadline > time.monotonic():
            self.send_all(deadline)


class FreshNoiseInTheTicket(Plain):
    def ticket(self, visit):
        report = TicketReport(visit.arm, visit.id, self.values(visit, 1))
        return Ticket(self.sheet.campaign, visit.version, visit.terms.price_units, report).encode()


# Private prices and lists.


class ABiasedCoin(Plain):
    def odds(self):
        return 2.5 * super().odds()


class APriceThatSkipsTheCoin(Plain):
    def draw(self, prices, cell):
        return super().draw(prices, cell) if cell is None else prices[cell]


class TheStartForAnInvalidFeature(Plain):
    def draw(self, prices, cell):
        return self.sheet.fallback_price if cell is None else super().draw(prices, cell)


class NoCoinInAPause(Plain):
    def in_a_pause(self, cell):
        return self.sheet.best_price(cell)


class AFreeSecondDraw(Plain):
    def without_budget(self, customer, arm, cell):
        return self.draw(self.sheet.arms[arm].prices, cell)


class ABudgetThatADiscardRefills(Plain):
    def discard(self, customer):
        super().discard(customer)
        self.state.spent.pop(customer, None)


class AFreeDrawInAPause(Plain):
    def cost(self):
        return 0 if self.sheet.paused else super().cost()


class APriceWithoutConsent(Plain):
    def without_consent(self, arm, cell):
        return self.draw(self.sheet.arms[arm].prices, cell)


class NoLimitOnThePrice(Plain):
    def is_private_enough(self, sheet):
        return True


class NoReportForAPurchaseFromAList(Plain):
    def purchase(self, visit, quantity):
        if self.sheet.price_list:
            self.unsent.remove(visit)


if __name__ == "__main__":
    do_all(globals()[sys.argv[1]], [json.loads(line) for line in sys.stdin])
