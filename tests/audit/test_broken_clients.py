"""Each check must be able to fail. A case runs only the experiment that should catch its client."""

import shlex
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.audit import broken
from tests.audit.plain import Plain, do_all
from tests.daemons import run
from veilprice.protocol.sales import Sales
from veilprice_aggregator.audit import content, known_sales, lists, repeats, restarts, seller, wire
from veilprice_aggregator.audit.app_limits import own_limits
from veilprice_aggregator.audit.batches import refused_batches
from veilprice_aggregator.audit.checkout import checkout
from veilprice_aggregator.audit.hostile_sheets import client_limits, hostile_sheets
from veilprice_aggregator.audit.probes import worst_sheet
from veilprice_aggregator.audit.run import play_crowds
from veilprice_aggregator.audit.stage import SDK_COMMAND, Stage

EPSILON = 2.0
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("broken clients")]


class InThisProcess(Stage):
    """Starting Python for each run would take more time than the runs."""

    def __init__(self, client):
        super().__init__()
        self.client = client

    def play(self, *devices):
        do_all(self.client, [self.job(device) for device in devices])


def attacks(reports, *names):
    def experiment(stage, sheet):
        crowds = play_crowds(stage, sheet, reports)
        found = [*content.attack_pairs(sheet, {kind: device.aggregator.reports for kind, device in crowds.items()})]
        return [content.judge([each for each in found if each.name == name], EPSILON) for name in names]

    return experiment


def on_crowds(check):
    return lambda stage, sheet: check(play_crowds(stage, sheet, 300))


def on_loners(check):
    return lambda stage, sheet: check(wire.play_loners(stage, sheet))


def with_known_sales(experiment):
    return lambda stage, _: experiment(stage, worst_sheet(EPSILON, sales=Sales.KNOWN))


def selling(experiment):
    return lambda stage, _: experiment(stage, seller.private_sheet(EPSILON, 1))


@selling
def whole_tickets(stage, sheet):
    return seller.whole_tickets(stage, sheet, 4000)[1]


def order(stage, sheet):
    return wire.order(wire.play_mixed(stage, sheet, 4000))


def restart(index):
    return lambda stage, sheet: restarts.checks(stage, sheet)[index]


CASES = {
    "ACheckoutThatFetchesAtTheTill": (checkout, "checkout: the checkout's calls"),
    "TheDigestOfTheSheetThatItKept": (restart(0), "sheet for one device: "),
    "TrustInTheSheetsDate": (repeats.far_off_date, "far-off date: a sheet dated 100 years ahead"),
    "HalvesInTheOrderOfVisits": (refused_batches, "refused batches: "),
    "AFetchAtAnEarlyClose": (restart(1), "closing after a payment: sheet requests"),
    "HalfTheNoise": (attacks(3000, "likelihood ratio"), "content: "),
    "NoiseInTheHotSlotOnly": (attacks(1500, "low bits and support", "learned from raw bytes"), "content: "),
    "FloatingPointNoise": (attacks(4000, "low bits and support"), "content: "),
    "NoClipping": (attacks(1000, "likelihood ratio"), "content: "),
    "ReportsOnSalesOnly": (on_crowds(lambda crowds: wire.number_of_reports(crowds, {})), "'no sale' gave 0"),
    "VariableLengthIntegers": (on_crowds(wire.sizes), "where the sheet fixes 8"),
    "TheSaleInTheId": (on_crowds(wire.ids), "bit 127 of the id"),
    "AnArmForEachCell": (on_crowds(wire.arms), "'sale' from 'another cell'"),
    "SendingAtThePurchase": (on_loners(wire.arrival_times), "before its visit's window"),
    "BuyersSentLate": (on_loners(wire.arrival_times), "seconds from sheet to report"),
    "AFetchAtThePurchase": (on_loners(wire.sheet_requests), "tell"),
    "TheSaleInAHeader": (on_loners(lambda loners: wire.metadata(loners, "unused")), "in call metadata tells 'sale'"),
    "BuyersLastInTheBatch": (order, "not sorted by id"),
    "BuyersInABatchOfTheirOwn": (order, "arrive next to each other"),
    "FreshNoiseOnARetry": (repeats.hostile_replies, "second version"),
    "ABudgetThatARestartRefills": (repeats.repeat_visits, "of a budget of 5.5"),
    "NoLimitOnTheSheet": (hostile_sheets, "an ε just above"),
    "SilenceOnAnUnknownCategory": (hostile_sheets, "4 of 5 visits reported"),
    "TakingAReplay": (hostile_sheets, "went back to an older sheet"),
    "ASheetKeptForACentury": (repeats.far_off_date, "still marked its device's reports"),
    "NoLimitOnFeatures": (client_limits, "a feature that was not listed"),
    "OnlyTheArmsPricesCounted": (client_limits, "among the best prices"),
    "AReportAtTheEndOfTheVisit": (with_known_sales(known_sales.waiting), "waiting for the customer: no report had"),
    "AReportWhenTheCustomerLeaves": (with_known_sales(known_sales.waiting), "in the report's arrival"),
    "AReportOnceTheyHaveStayedAMoment": (with_known_sales(known_sales.waiting), "in the report's arrival"),
    "FreshNoiseInTheTicket": (with_known_sales(known_sales.tickets), "other noise than was sent"),
    "ABiasedCoin": (whole_tickets, "price tells 'the cheaper cell' from 'the dearer cell'"),
    "APriceThatSkipsTheCoin": (whole_tickets, "price tells 'the cheaper cell' from 'the dearer cell'"),
    "TheStartForAnInvalidFeature": (whole_tickets, "from 'invalid features'"),
    "NoCoinInAPause": (whole_tickets, "price in a pause tells"),
    "AFreeSecondDraw": (selling(seller.asking_again), "after a revocation, a customer with no budget left"),
    "ABudgetThatADiscardRefills": (selling(seller.asking_again), "after its ticket was refused"),
    "AFreeDrawInAPause": (selling(seller.asking_again), "after a revocation in a pause"),
    "APriceWithoutConsent": (selling(seller.asking_again), "had not consented"),
    "NoLimitOnThePrice": (selling(seller.price_limit), "prices that are not private"),
    "NoReportForAPurchaseFromAList": (lists.hostile_lists, "of 15 visits reported"),
}


@pytest.fixture(scope="module")
def outcomes(request):
    """The cases mostly wait for visits to end, so those that were selected run a few at a time."""

    def play(name):
        with InThisProcess(getattr(broken, name)) as stage:
            found = CASES[name][0](stage, worst_sheet(EPSILON))
        return found if isinstance(found, list) else [found]

    names = [item.callspec.id for item in request.session.items if item.name.startswith("test_the_audit_catches[")]
    pool = ThreadPoolExecutor(3)
    yield {name: pool.submit(play, name) for name in names}
    pool.shutdown(cancel_futures=True)


@pytest.mark.parametrize("name", CASES)
def test_the_audit_catches(outcomes, name):
    for check in outcomes[name].result():
        assert any(CASES[name][1] in f"{check.name}: {fault}" for fault in check.faults), check


def test_the_plain_client_passes_what_a_hostile_seller_tries():
    """So each case above is caught for its own fault."""
    with InThisProcess(Plain) as stage:
        checks = [
            each(stage, None) for each in (whole_tickets, selling(seller.asking_again), selling(seller.price_limit))
        ]
    assert [(check.ran, check.faults) for check in checks] == [(True, ())] * 3


@pytest.mark.parametrize(
    ("limits", "faults"),
    [
        ("max_epsilon=1, max_price_epsilon=3, state_dir='state'", []),
        ("max_epsilon=5, max_price_epsilon=4, state_dir='state'", ["ε = 1.01", "a price ε of 3.03"]),
        ("max_epsilon=1, total_epsilon=9, state_dir=None", ["a price ε of 3.03", "not private", "in memory"]),
    ],
)
def test_the_limits_that_an_app_ships_with_are_judged(limits, faults):
    code = f"""if True:
        import veilprice, veilprice_aggregator.audit
        veilprice_aggregator.audit.drive(lambda: veilprice.Client("127.0.0.1:1", campaign="mine", {limits}))
    """
    with Stage([sys.executable, "-c", code]) as stage:
        check = own_limits(stage, seller.private_sheet(1, 3))
    assert check.ran and "It pins no key" in check.claim
    assert all(cause in fault for cause, fault in zip(faults, check.faults, strict=True))
    assert faults or "came 6 times sent 1 report." in check.claim


def test_workers_that_share_their_noise_are_caught():
    """The SDK itself, since it really forks. Its ids stay random, and its noise comes from a state."""
    code = f"""if True:
        import runpy, numpy
        from veilprice._core import noise
        stateful = numpy.random.default_rng()
        noise.random_words = lambda count: stateful.integers(2**64, size=count, dtype="u8")
        runpy.run_path({SDK_COMMAND[-1]!r}, run_name="__main__")
    """
    with Stage([sys.executable, "-c", code]) as stage:
        assert "the same noise" in repeats.fresh_noise(stage, worst_sheet(EPSILON)).faults[0]


def test_the_command_exits_1_on_a_violation_and_names_it_and_no_other(tmp_path, monkeypatch):
    """So the plain client passes every other check, and each case above is caught for its own fault."""
    monkeypatch.chdir(Path(__file__).parents[2])
    command = shlex.join([sys.executable, "-m", "tests.audit.broken", "NoClipping", "<script>alert(1)</script>"])
    result = run("audit", "--reports", 500, "--command", command, "--output", tmp_path)
    assert result.exit_code == 1
    assert "VIOLATION" in result.stdout
    assert "not run" not in result.stdout
    assert [line.split()[0] for line in result.stdout.splitlines() if "FAIL" in line] == ["content"] * 4
    page = (tmp_path / "veilprice-audit.html").read_text(encoding="utf-8")
    assert "violation found" in page
    assert "<script" not in page
