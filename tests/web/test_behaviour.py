"""The behaviour cases that the browser client shares with the Python one."""

import pytest

from tests import behaviour
from tests.web import node
from tests.web.sheets import signed
from veilprice.protocol.sheet import Sheet
from veilprice.v1 import aggregator_pb2 as pb

pytestmark = pytest.mark.xdist_group("web")


@pytest.fixture(scope="module")
def visitor():
    with node.script("stories.js") as call:
        yield call


def camel(fields):
    def name(snake):
        first, *rest = snake.split("_")
        return first + "".join(map(str.title, rest))

    return {name(key): value for key, value in fields.items() if value is not None}


def client_options(options):
    """A story's false leaves consent to the stored choice. The browser's false outranks that, so it is left out."""
    return camel(options | {"consent": options["consent"] or None})


@behaviour.choices()
def test_a_choice(call, case):
    data, standing, expected = behaviour.sheet_bytes(case["sheet"], case["changes"]), case["standing"], case["expect"]
    standing = camel(standing) | {"allowed": standing["personalise"] and standing["consent"]}
    if "visit" in standing:
        standing["visit"] = camel(standing["visit"])
    features = behaviour.FEATURES[case["features"]]
    choice, reads_features = call("choose", data, standing, case["assignment"], features, camel(case["toss"]))
    assert (choice is None, reads_features) == (expected["stands"], expected["reads_features"])
    if choice is None:
        return
    names = "price", "personalised", "control", "stored", "last"
    assert {name: choice.get(name) for name in names} == {name: expected[name] for name in names}
    assert choice["cost"] == call("units", float(expected["cost"]))
    if report := expected["report"]:
        terms = Sheet.decode(data).terms(0 if report["arm"] == "control" else report["arm"], report["cell"])
        entry = {"price": terms.price_units, "slot": terms.slot, "baseline": terms.baseline, "weight": terms.weight}
        report = {"assignment": report["arm"], "terms": entry}
    assert choice.get("report") == report


@behaviour.stories()
def test_a_story(visitor, case):
    true_time, version, ticket = 1_800_000_000, 0, None
    world = {"now": true_time, "online": True, "reply": b""}
    visitor("newVisitor")
    visitor("newClient", client_options(case["options"]))
    for step in case["steps"]:
        match step:
            case {"publish": _}:
                version += 1
                sheet = signed(behaviour.published(step, version, true_time))
                world["reply"] = pb.GetPriceSheetResponse(sheet=sheet).SerializeToString()
            case {"wait": seconds}:
                true_time += seconds
                world["now"] += seconds
            case {"jump": seconds}:
                world["now"] += seconds
            case {"online": online}:
                world["online"] = online
            case {"restart": options}:
                visitor("newClient", client_options(case["options"] | options))
            case {"call": name}:
                (method,) = camel({name: True})
                assert visitor("client", world, method, camel(step.get("arguments", {})))
            case {"quote": features, "expect": {"error": error}}:
                with pytest.raises(node.ScriptError, match=error):
                    visitor("client", world, "quote", behaviour.FEATURES[features])
            case {"quote": features, "expect": expected}:
                options = {"personalise": step.get("personalise", True)}
                quote = visitor("client", world, "quote", behaviour.FEATURES[features], options)
                quote["items"] = {name: [item["price"], item["currency"]] for name, item in quote["items"].items()}
                quote["same_ticket"], ticket = quote["ticket"] == ticket, quote["ticket"]
                assert {name: quote[name] for name in expected} == expected, step
            case {"budget_left": amount}:
                assert visitor("client", world, "budgetLeft") == float(amount)
            case _:
                assert visitor("reports") == step["reports"]
