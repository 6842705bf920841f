"""Reports, sales, refunds, repeats and crashes in any order, on two replicas, against a plain model."""

import itertools
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from tests.daemons import ticket
from tests.store.ledger import Ledger, figures
from tests.store.support import DAY, NOW, sale, start_list
from veilprice.protocol.sales import CONTROL
from veilprice.v1 import aggregator_pb2 as pb
from veilprice_aggregator.campaigns.stored import settings_of
from veilprice_aggregator.daemon.intake.reports import Intake
from veilprice_aggregator.store import open_store

CUSTOMERS = 3
LATER = NOW + 60 * DAY
"""When the events arrive."""
quantities = st.sampled_from([0.1, 0.3, 1, 2, 7])
refund_ids = st.sampled_from(["re_1", "re_2"])
paid = {"paid_at": st.sampled_from([NOW + days * DAY for days in (0, 3, 14, 31, 35, 50)])}
items = {"items": st.dictionaries(st.sampled_from(["basic", "pro", "pro-eur"]), quantities, min_size=1)}
amount = {"amount": st.sampled_from(["0", "0.01", "5.55", "29", "790"]), "currency": st.sampled_from(["USD", "EUR"])}
events = st.one_of(
    st.none(),
    *map(
        st.fixed_dictionaries,
        [
            paid | {"sold": quantities},
            paid | items,
            paid | items | amount,
            {"refunded": quantities},
            {"refund": refund_ids} | amount,
            {"refund": refund_ids, "cancel_refund": st.just(True)},
            {"refund": st.just("dispute"), "refunded_all": st.just(True)},
            {"refund": st.just("dispute"), "cancel_refund": st.just(True)},
        ],
    ),
)
groups = st.lists(st.tuples(st.integers(0, CUSTOMERS - 1), st.integers(0, 2), events), min_size=1, max_size=6)
"""What shares a commit: for a customer, their report (None) or an event of one of their three orders."""
replicas = st.integers(0, 1)


class Crash(BaseException):
    pass


class Shop(RuleBasedStateMachine):
    def __init__(self, location, name):
        super().__init__()
        self._location, self._name = location, name
        self._intakes = [Intake(open_store(location)) for _ in range(2)]
        # Under this limit the cap, which depends on the order of events, never binds.
        sheet = start_list(self._intakes[0].store, name, value_days=30, quantity={"max": 2})
        arms = itertools.cycle([sheet.arm_number(CONTROL), 0, len(sheet.arms) - 1])
        self._tickets = [ticket(sheet, 450 * number - 700, next(arms)) for number in range(CUSTOMERS)]
        self._ledger = Ledger(sheet, settings_of(self._intakes[0].store.load(name)[0]))
        self._sent, self._observed = [], []

    def teardown(self):
        for intake in self._intakes:
            intake.store.database.close()

    def _split(self, group):
        reports = [self._tickets[who] for who, _, event in group if event is None]
        sales = [(t := self._tickets[who], sale(t, f"{who}/{order}", **event)) for who, order, event in group if event]
        return reports, sales

    def _commit(self, replica, group):
        reports, sales = self._split(group)
        return self._intakes[replica].count([t.as_report() for t in reports], LATER, [request for _, request in sales])

    @rule(replica=replicas, group=groups)
    def send(self, replica, group):
        verdict = self._commit(replica, group)
        assert {each.fate for each in (*verdict.sales, *verdict.refused.values())} <= {
            pb.FATE_COUNTED,
            pb.FATE_DUPLICATE,
        }
        reports, sales = self._split(group)
        self._ledger.visits.update(reports)
        for each in sales:
            self._ledger.record(*each)
        self._sent.append(group)

    @rule(replica=replicas, pick=st.integers(0, 99))
    def repeat(self, replica, pick):
        if self._sent:
            verdict = self._commit(replica, group := self._sent[pick % len(self._sent)])
            assert [each.fate for each in (*verdict.sales, *verdict.refused.values())] == [pb.FATE_DUPLICATE] * len(
                group
            )

    @rule(replica=replicas, group=groups)
    def crash_just_before_the_commit(self, replica, group):
        database = self._intakes[replica].store.database
        session = database.session

        @contextmanager
        def doomed(access):
            with session(access) as opened:
                yield opened
                if access == "write":
                    raise Crash

        database.session = doomed
        with pytest.raises(Crash):
            self._commit(replica, group)
        self._restart(replica)

    @rule(replica=replicas, group=groups)
    def crash_just_after_the_commit_and_retry_elsewhere(self, replica, group):
        self._commit(replica, group)
        self._restart(replica)
        self.send(1 - replica, group)

    def _restart(self, replica):
        self._intakes[replica].store.database.close()
        self._intakes[replica] = Intake(open_store(self._location))

    @rule(group=groups)
    def both_replicas_observe_while_more_arrives(self, group):
        loaded = [intake.store.load(self._name) for intake in self._intakes]
        self.send(0, group)
        for intake, (record, pending) in zip(self._intakes, loaded, strict=True):
            if intake.store.save(replace(record, observed=record.observed + pending.reports), pending, None, 0):
                self._observed += pending.tallies

    @invariant()
    def the_totals_are_exactly_the_models(self):
        assert figures(self._intakes[1].store, self._name) == self._ledger.figures()

    @invariant()
    def the_policy_gets_the_models_sums(self):
        found = defaultdict(float)
        for tally in (*self._observed, *self._intakes[0].store.load(self._name)[1].tallies):
            sold_sums = 0 * tally.sums if tally.sold_sums is None else tally.sold_sums
            found[tally.arm] += np.array([tally.count, tally.sold, tally.sold_squares, *tally.sums, *sold_sums])
        wanted = self._ledger.tallies(cap=2)
        assert found.keys() == wanted.keys()
        for arm, sums in wanted.items():
            assert found[arm] == pytest.approx(sums, abs=1e-7)


@pytest.mark.slow
def test_any_order_of_events_and_crashes_gives_the_models_totals(location):
    names = map(str, itertools.count())
    options = settings(max_examples=15, stateful_step_count=20)
    run_state_machine_as_test(lambda: Shop(location, next(names)), settings=options)
