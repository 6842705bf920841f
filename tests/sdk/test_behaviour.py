"""The behaviour cases, which the browser client passes too."""

from contextlib import ExitStack, suppress
from decimal import Decimal

import veilprice
from tests import behaviour
from veilprice._core.budget import units
from veilprice._core.choice import LastDraw, OpenVisit, Standing, choose
from veilprice._core.coin import Toss
from veilprice.protocol import signing
from veilprice.protocol.cells import find_cell
from veilprice.protocol.sales import CONTROL
from veilprice.protocol.sheet import Sheet

ABILITIES = ("hidden_sales", "cached_sheets", "uptime")


@behaviour.choices(ABILITIES)
def test_a_visits_price_is_chosen(case):
    sheet, given = Sheet.decode(behaviour.sheet_bytes(case["sheet"], case["changes"])), case["standing"]
    standing = Standing(
        given["personalise"],
        given["consent"],
        given["visit"] and OpenVisit(**given["visit"]),
        *(units(float(given[key])) for key in ("total", "left")),
        given["last"] and LastDraw(**given["last"]),
    )
    assignment = CONTROL if case["assignment"] == "control" else case["assignment"]
    cell, _ = find_cell(sheet.features, behaviour.FEATURES[case["features"]])
    toss = Toss(case["toss"]["stand_in"], int(case["toss"]["draw"]))
    choice, expected = choose(sheet, standing, assignment, cell, lambda *_: toss), case["expect"]
    if expected["stands"]:
        assert choice is None
        return
    report = {"arm": case["assignment"], "cell": cell if choice.reads_features else None}
    assert expected | {"cost": units(float(expected["cost"]))} == {
        **{key: getattr(choice, key) for key in expected.keys() & set(choice._fields)},
        "stands": False,
        "report": None if choice.unreported else report,
        "last": choice.last and choice.last._asdict(),
    }


class Story:
    """A method for each kind of step."""

    def __init__(self, aggregator, folder, options):
        self.aggregator, self.folder, self.options = aggregator, folder, options
        self.now, self.version, self.ticket, self.open = aggregator.clock.time(), 0, None, ExitStack()
        self.restart({"restart": {}})

    def restart(self, step):
        self.open.close()
        self.options |= step["restart"]
        self.client = self.open.enter_context(self.aggregator.client(state_dir=self.folder, **self.options))

    def publish(self, step):
        self.version += 1
        data = behaviour.published(step, self.version, self.now)
        sheets = self.aggregator._service.sheets.setdefault(Sheet.decode(data).campaign, [])
        sheets.append(signing.sign(data, [self.aggregator._key]))
        with suppress(veilprice.VeilpriceError):  # A browser fetches at each quote, and this client on a schedule.
            self.client._scheduler.thread.call(lambda: self.client._scheduler.refresher.fetch(10), 60)

    def wait(self, step):
        self.now += step["wait"]
        clock = self.aggregator.clock
        (clock.advance if step.get("uptime", True) else clock.jump)(step["wait"])

    def jump(self, step):
        self.aggregator.clock.jump(step["jump"])

    def online(self, step):
        self.aggregator.online = step["online"]

    def call(self, step):
        assert getattr(self.client, step["call"])("visitor", **step.get("arguments", {}))

    def budget_left(self, step):
        assert self.client.budget_left("visitor") == Decimal(step["budget_left"])

    def reports(self, step):
        self.aggregator.clock.advance(0)
        assert len(self.aggregator.reports) == step["reports"]

    def quote(self, step):
        features, expected = behaviour.FEATURES[step["quote"]], step["expect"]
        try:
            quote = self.client.quote(features, customer="visitor", personalise=step.get("personalise", True))
        except veilprice.VeilpriceError as error:
            found = {"error": type(error).__name__}
        else:
            items = {name: [str(item.price), item.currency] for name, item in quote.items.items()}
            found = vars(quote) | {
                "price": str(quote.price),
                "items": items,
                "same_ticket": quote.ticket == self.ticket,
            }
            self.ticket = quote.ticket
        assert {key: found.get(key) for key in expected} == expected, found


@behaviour.stories(ABILITIES)
def test_a_story_runs_as_told(veilprice_aggregator, folder, case):
    story = Story(veilprice_aggregator, folder, dict(case["options"]))
    for number, step in enumerate(case["steps"]):
        print(number, step)
        getattr(story, next(iter(step)))(step)
