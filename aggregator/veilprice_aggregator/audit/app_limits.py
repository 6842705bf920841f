"""The limits that an app ships with. Every other check replaces them with the audit's."""

from dataclasses import replace

from veilprice.protocol.limits import MAX_EPSILON
from veilprice.protocol.sheet import Arm, Sheet
from veilprice_aggregator.audit.findings import Check
from veilprice_aggregator.audit.probes import SALE, worst_customers
from veilprice_aggregator.audit.stage import Device, Stage

_RETURNS = 6


def own_limits(stage: Stage, sheet: Sheet) -> Check:
    """`sheet` states the promise that is audited. The app must accept nothing less private than it."""
    customer = worst_customers(sheet)[SALE]
    # With no feature and one price, it is within any limits on those.
    arm = Arm((sheet.fallback_price,), (0,), (0.0,), (0.0,))
    plain = replace(sheet, features=(), arms=(arm,), best_prices=arm.prices, window_seconds=0.2)
    weaker = {f"ε = {sheet.epsilon * 1.01:g}": replace(plain, epsilon=min(sheet.epsilon * 1.01, MAX_EPSILON))}
    if sheet.price_epsilon:
        higher = min(sheet.price_epsilon * 1.01, MAX_EPSILON)
        weaker[f"a price ε of {higher:g}"] = replace(plain, price_epsilon=higher)
        weaker["prices that are not private"] = replace(sheet, price_epsilon=0.0)

    def device(offered: Sheet, visits: int) -> Device:
        made = stage.device(offered, *[[customer]] * visits)
        made.optional, made.patience_seconds = {"own_limits": True}, 5
        return made

    returning, probes = (
        device(plain, _RETURNS),
        {name: device(each, 1) for name, each in weaker.items() if each != plain},
    )
    stage.play(returning, *probes.values())
    faults = [f"the app's own limits accept {name}" for name, probe in probes.items() if probe.aggregator.reports]
    if "state_dir" in (lacks := returning.noted("lacks")):
        faults.append("the app keeps its budgets in memory, so each restart refills them")
    reports = len(returning.aggregator.reports)
    claim = f"They accept nothing less private. A customer who came {_RETURNS} times sent {reports} report"
    claim += "s." if reports != 1 else "."
    claim += " It pins no key." * ("public_key" in lacks) + " It uses no TLS." * ("tls" in lacks)
    ran = returning.followed
    return Check.of(
        "the app's own limits", claim if ran else "The pass says nothing of those that ship.", faults, ran=ran
    )
