"""The browser client's sources, in Node, against the test vectors and the Python SDK."""

import random
from fractions import Fraction

import numpy as np
import pytest
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from scipy import stats

from tests.web.node import ScriptError
from tests.web.sheets import CAMPAIGN, KEY, KNOWN, VECTORS, hidden, known, signed
from veilprice import SheetError
from veilprice._core.noise import Mechanism
from veilprice.protocol.cells import find_cell
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.values import UNIT, bound

pytestmark = pytest.mark.xdist_group("web")

OPTIONS = {"url": "https://prices.example", "campaign": CAMPAIGN, "maxEpsilon": 1, "maxWindowSeconds": 86_400}

LIST, PRIVATE = VECTORS["price_list"], VECTORS["private_price"]


def each(kind, among=VECTORS):
    return pytest.mark.parametrize("case", among[kind], ids=lambda case: case.get("name"))


def accept(call, sheet, **options):
    return call("accept", signed(sheet).SerializeToString(), OPTIONS | options)


@each("visits")
def test_a_visit_gives_its_cell_price_and_v(call, case):
    found = call("visit", hidden(), case["features"], case["arm"], sum(case["purchases"]))
    assert (found["cell"], found["price"]) == (case["cell"], case["price"])
    assert case["slot"] in (None, found["slot"])
    assert found["v"] == pytest.approx(case["v"], abs=1e-12)


@each("visits", KNOWN)
def test_a_visit_with_known_sales_gives_its_price_and_v(call, case):
    found = call("visit", known(), case["features"], case["arm"], 1)
    assert (found["price"], found["personalised"]) == (case["price"], case["personalised"])
    assert case["slot"] in (None, found["slot"])
    assert found["v"] == pytest.approx(case["v"], abs=1e-12)


@each("levels", LIST)
def test_a_level_gives_each_items_price(call, case):
    rows = call("items", hidden(**LIST["changes"]), case["level"])
    assert rows == [[name, *item] for name, item in case["items"].items()]


@each("refused_sheets", LIST)
def test_a_sheet_with_a_list_is_refused(call, case):
    with pytest.raises(ScriptError, match="SheetError"):
        accept(call, hidden(**LIST["changes"] | case["changes"]))


@each("refused_sheets", PRIVATE)
def test_a_sheet_with_private_prices_is_refused(call, case):
    with pytest.raises(ScriptError, match="SheetError"):
        accept(call, hidden(**PRIVATE["changes"] | case["changes"]))


@each("weights", PRIVATE)
def test_the_weight_of_ones_own_price_is_the_published_one(call, case):
    assert call("ownWeight", case["price_epsilon"]) == case["weight"]


@each("draws", PRIVATE)
def test_a_draw_gives_the_published_price(call, case):
    assert call("respond", case["prices"], case["own"], case["stand_in"], case["draw"]) == case["price"]


def test_a_word_that_would_bias_the_coin_is_drawn_again(call):
    limit = 2 * 2**32 + int(call("ownWeight", 20))
    first_unfair = 2**64 // limit * limit
    assert call("tossWithWords", [str(first_unfair - 1), "2"], 3, 20) == {"draw": str(limit - 1), "standIn": 2}
    assert call("tossWithWords", [str(first_unfair), "5", "1"], 3, 20) == {"draw": "5", "standIn": 1}


@pytest.mark.slow
def test_a_private_price_has_the_stated_odds_and_an_invalid_feature_draws_evenly(call):
    def fit(prices, own_odds):
        odds = np.array([1, own_odds, 1])
        return stats.chisquare(np.bincount(prices), odds / odds.sum() * len(prices)).pvalue

    valid, invalid = (call("privatePrices", 6000, [0, 1, 2], own, 1.0) for own in (1, None))
    assert min(fit(valid, np.e), fit(invalid, 1)) > 1e-7
    assert max(fit(valid, np.exp(0.7)), fit(valid, np.exp(1.3)), fit(invalid, np.exp(0.3))) < 1e-7


def test_max_price_epsilon_refuses_prices_that_are_less_private_or_not_at_all(call):
    assert accept(call, hidden(**PRIVATE["changes"] | {"price_epsilon": 3}), maxPriceEpsilon=3) == "7"
    for sheet in (hidden(**PRIVATE["changes"] | {"price_epsilon": 3.001}), known()):
        with pytest.raises(ScriptError, match=r"above maxPriceEpsilon \(3\)"):
            accept(call, sheet, maxPriceEpsilon=3)


def test_the_unchanged_sheets_are_accepted(call):
    assert accept(call, hidden()) == accept(call, known()) == "7"


@each("refused_sheets")
def test_a_sheet_is_refused(call, case):
    with pytest.raises(ScriptError, match="SheetError"):
        accept(call, hidden(**case["changes"]))


@each("refused_sheets", KNOWN)
def test_a_sheet_with_known_sales_is_refused(call, case):
    with pytest.raises(ScriptError, match="SheetError"):
        accept(call, known(**case["changes"]))


@each("signed_sheets")
def test_a_signature_is_judged(call, case):
    options = OPTIONS | {"publicKey": VECTORS["client"]["public_key"]}
    if case["accepted"]:
        assert call("accept", case["hex"], options) == "7"
    else:
        with pytest.raises(ScriptError, match=r"SheetError.*signature"):
            call("accept", case["hex"], options)


def test_a_key_may_be_pem_and_one_of_several(call):
    pem = KEY.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()
    assert accept(call, known(), publicKey=[VECTORS["client"]["public_key"], pem]) == "7"


@each("tickets", KNOWN)
def test_a_ticket_is_written(call, case):
    assert call("ticket", known(), case["price"], case["report"]) == case["ticket"]


@each("bounds")
def test_the_clamp_is_the_published_one(call, case):
    assert call("bound", case["epsilon"]) == case["bound"]


@each("thresholds")
def test_the_coins_are_the_published_ones(call, case):
    assert call("thresholds", case["epsilon"]) == case["thresholds"]


def test_the_coins_are_pythons_across_the_range(call):
    # The second list is where the number of coins changes.
    for epsilon in [*np.geomspace(0.001, 20, 40).tolist(), *(32 * UNIT / (2**n - 2 * UNIT) for n in (12, 16, 24))]:
        assert call("thresholds", epsilon) == [str(each) for each in Mechanism(epsilon).thresholds.tolist()]


@pytest.mark.slow
def test_a_report_is_its_signal_plus_discrete_laplace_noise_of_the_right_scale(call):
    values = np.array(call("privatise", 4000, -1, 2, 24, 2.0))
    noise = values + UNIT * (np.arange(24) == 2)

    def fit(sample, epsilon):
        edges = np.arange(-8, 9) * 400
        expected = np.diff([0, *stats.dlaplace(epsilon / (2 * UNIT)).cdf(edges), 1]) * sample.size
        return stats.chisquare(np.bincount(np.searchsorted(edges, sample.ravel()), minlength=18), expected).pvalue

    assert min(fit(noise, 2.0), fit(noise[:, 2], 2.0)) > 1e-7
    assert max(fit(noise, 1.85), fit(noise, 2.15), fit(values[:, 2], 2.0)) < 1e-7
    assert stats.chisquare(np.bincount(noise.ravel() % 16)).pvalue > 1e-7
    assert np.abs(np.corrcoef(noise.T) - np.eye(24)).max() < 7 / np.sqrt(len(noise))


def test_rounding_goes_either_way_and_the_largest_noise_is_clamped(call):
    v, no_heads = 10.25 / UNIT, 2**64 - 2**32
    assert call("privatiseWithWord", str(no_heads + 3 * 2**30 - 1), v, 1, 2, 1) == [0, 10]
    assert call("privatiseWithWord", str(no_heads + 3 * 2**30), v, 1, 2, 1) == [0, 11]
    assert call("privatiseWithWord", "0", 1, 1, 2, 1) == [-bound(1), -bound(1)]


@pytest.mark.slow
def test_the_control_group_and_the_arms_get_their_shares(call):
    sheet = known(known_sales=KNOWN["changes"]["known_sales"] | {"control_per_million": 200_000})
    assert stats.chisquare(np.bincount(call("arms", sheet, 3000)), [1200, 1200, 600]).pvalue > 1e-7


@pytest.mark.slow
def test_a_damaged_sheet_is_refused_or_read_as_python_reads_it(call):
    rng, accepted = random.Random(0), 0
    for _ in range(400):
        data = bytearray(known())
        at = rng.randrange(len(data))
        data[at : at + rng.choice([0, 1, 1, 1, 9])] = rng.randbytes(rng.choice([0, 1, 1, 1]))
        try:
            ours = call("decode", bytes(data))
        except ScriptError as error:
            assert str(error).startswith("SheetError")
            continue
        try:
            theirs = Sheet.decode(bytes(data))
        except SheetError:
            pytest.fail(f"only Python refuses {data.hex()}")
        arms = [[*map(list, zip(a.prices, a.slots, a.baselines, a.weights, strict=True))] for a in theirs.arms]
        assert ours["version"] == str(theirs.version)
        assert (np.array(ours["arms"], float).tolist(), ours["bestPrices"]) == (arms, [*theirs.best_prices])
        accepted += 1
    assert accepted > 50


@pytest.mark.slow
def test_the_largest_sheet_is_read_and_unknown_fields_are_ignored(call):
    arm = {"prices": [10**15] * 4096, "slots": [1] * 4096, "baselines": [0] * 4096, "weights": [1] * 4096}
    features = [{"name": "town", "category": {"values": [f"t{i}" for i in range(4096)]}}]
    sheet = known(features=features, known_sales={"arms": [arm] * 8}, best_prices=[1] * 4096, version=2**63 - 1)
    assert accept(call, sheet + b"\xf8\x07\x01") == str(2**63 - 1)
    assert call("visit", sheet, {"town": "t4095"}, 7, 1)["price"] == "10000000000000.00"


@pytest.mark.parametrize(
    "value",
    [
        *(7, 7.5, True, False, None, [7], {}),
        *("7", " 7.5\n", "+.75e1", "-7.", "", " ", "7,5", "1_0", "0x7", "٧", "7 km", "1e999", "Infinity", "7" * 101),
        *("Zürich", "Zu\u0308rich", "Genève", "zürich", "true", "constructor"),
    ],
    ids=ascii,
)
def test_a_value_falls_in_the_bin_that_python_finds(call, value):
    for kind in (
        {"number": {"edges": [0, 1, 7, 7.5, 8]}},
        {"category": {"values": ["Zürich", "Gene\u0300ve", "7", "7.5", "true", "1"]}},
    ):
        sheet = known(features=[{"name": "x", **kind}])
        expected = find_cell(Sheet.decode(sheet).features, {"x": value})[0]
        assert call("visit", sheet, {"x": value}, 0, 1)["cell"] == expected


@pytest.mark.parametrize(("decimals", "price"), [(0, "1900"), (4, "0.1900"), (9, "0.000001900")])
def test_a_price_has_the_sheets_decimals(call, decimals, price):
    assert call("visit", known(price_decimals=decimals), {"distance": 7, "device": "phone"}, 0, 1)["price"] == price


def test_features_and_max_prices_are_limits_on_the_whole_sheet(call):
    assert accept(call, known(), features=["device", "distance", "age"], maxPrices=4) == "7"
    with pytest.raises(ScriptError, match='reads "distance", which is not in features'):
        accept(call, known(), features=["device"])
    for one_more in ({"fallback_price": 1}, {"best_prices": [1900] * 5 + [1]}):
        with pytest.raises(ScriptError, match=r"distinct prices is 5, above maxPrices \(4\)"):
            accept(call, known(**one_more), maxPrices=4)


@pytest.mark.parametrize("epsilon", [0, 1e-30, 0.001, 0.0012345678901234567, 0.1, 0.3, 20, 1e21])
def test_a_budget_counts_the_decimal_that_was_written(call, epsilon):
    assert call("units", epsilon) == str(int(Fraction(repr(epsilon)) * 10**20))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("url", url) for url in ("prices.example", "http://prices.example", "grpc://a:1", "https://a/?b", None)),
        ("url", "https://user:secret@prices.example"),
        ("campaign", ""),
        *(("maxEpsilon", epsilon) for epsilon in (None, "1", 0, 21)),
        ("totalEpsilon", -1),
        *(("overallEpsilon", epsilon) for epsilon in (-1, "1", None)),
        *(("maxPriceEpsilon", epsilon) for epsilon in (0, 21, "3", None)),
        *(("fallbackItems", items) for items in ({}, None, "pro", 29, ["29", "USD"], {"": ["29", "USD"]})),
        *(("fallbackItems", {"pro": item}) for item in ("29.00", None, ["29.00"], ["USD", "29.00"], {"price": 29})),
        *(("consent", consent) for consent in ("false", None, 1)),
        ("features", "device"),
        *(("maxPrices", count) for count in (0, 2.5, "4", None)),
        *(("publicKey", key) for key in ([], "", None, "ab" * 31)),
        *(("fallbackPrice", price) for price in (-1, "$29", "29,00")),
        ("token", "two words"),
        ("onExpired", "reload"),
        ("max_prices", 4),
    ],
)
def test_a_wrong_option_is_named(call, name, value):
    with pytest.raises(ScriptError, match=f"ArgumentError: {name} "):
        call("options", OPTIONS | {name: value})


@pytest.mark.parametrize(
    ("typed", "meant"), [("HTTPS://Shop.example:443/prices/", "https://shop.example/prices"), ("http://[::1]:1",) * 2]
)
def test_an_address_has_one_spelling(call, typed, meant):
    assert call("options", OPTIONS | {"url": typed}) == meant
