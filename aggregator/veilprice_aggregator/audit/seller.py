"""A hostile seller, who sees each ticket with its price: what one tells, and whether asking again tells more."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from veilprice.protocol.cells import NumberFeature
from veilprice.protocol.errors import PriceError
from veilprice.protocol.limits import MAX_EPSILON, MIN_EPSILON
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Arm, Sheet
from veilprice.protocol.tickets import Ticket
from veilprice.protocol.values import UNIT
from veilprice_aggregator.audit import content
from veilprice_aggregator.audit.confidence import traits_differ
from veilprice_aggregator.audit.findings import Attack, Check
from veilprice_aggregator.audit.probes import INVALID, LONG_WINDOW_SECONDS, for_now
from veilprice_aggregator.audit.stage import Customer, Device, Stage
from veilprice_aggregator.policies.base import Floats

LOW, HIGH = "the cheaper cell", "the dearer cell"
WHOLE, PRICE, PAUSED = "report and price", "price", "price in a pause"
_CUSTOMERS = {LOW: Customer({"distance": 0}, 0), HIGH: Customer({"distance": 9}, 0), INVALID: Customer({}, 0)}
_TESTS = 6
_SIDE_SHARE = 10
"""A client that skips the coin is far off, so the crowds that look for that are this many times smaller."""
_RETURNING = 60
"""Of each kind. At ε = 1 a second draw repeats the first three times in five, so it cannot hide among so many."""


def private_sheet(epsilon: float, price_epsilon: float, prices: tuple[int, int] = (1000, 2000)) -> Sheet:
    """Two cells, as far apart as can be in both report and price. The starting price is neither's."""
    arm = Arm(prices, (0, 0), (0.0, 0.0), (1e6, -1e6))
    features = (NumberFeature("distance", (7.0,)),)
    sheet = Sheet("audit", 1, epsilon, 1, 0, 1, 1, "USD", 2, 1500, 0, 1, 1, features, (arm,), prices)
    return for_now(replace(sheet, sales=Sales.KNOWN, price_epsilon=price_epsilon))


def whole_tickets(stage: Stage, sheet: Sheet, visits: int) -> tuple[list[Attack], Check]:
    """Attacks on all that a ticket holds, and on its price alone."""
    paused, few = replace(sheet, paused=True), max(visits // _SIDE_SHARE, min(visits, 1000))
    crowds = {
        (each.paused, name): _seen_device(stage, each, [_CUSTOMERS[name]] * count, in_memory=True, crowd=True)
        for each, name, count in [
            *((sheet, name, visits) for name in (LOW, HIGH)),
            (sheet, INVALID, few),
            *((paused, name, few) for name in _CUSTOMERS),
        ]
    }
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda part: stage.play(*part), ([*crowds.values()][start::2] for start in (0, 1))))
    total = sheet.epsilon + sheet.price_epsilon
    claim = f"A ticket tells no more than ε = {total:g} allows, and its price no more than {sheet.price_epsilon:g}."
    if not all(device.followed for device in crowds.values()):
        return [], Check.of("private prices", claim, (), ran=False)
    seen = {key: _features(device) for key, device in crowds.items()}
    if any(len(seen[key]) < device.visits / 2 for key, device in crowds.items()):
        return [], Check.of("private prices", claim, ["under a sheet with private prices, it gave too few tickets"])
    attacks = [
        _attack(name, (LOW, other), seen[name == PAUSED, LOW], seen[name == PAUSED, other], sheet.epsilon)
        for name in (WHOLE, PRICE, PAUSED)
        for other in (HIGH, INVALID)
    ]
    faults = [
        *content.excesses([each for each in attacks if each.name != WHOLE], sheet.price_epsilon),
        *content.excesses([each for each in attacks if each.name == WHOLE], total),
    ]
    return attacks, Check.of("private prices", claim, faults)


def _features(device: Device) -> Floats:
    """A row for each ticket: its price, and the part of its report that tells the two cells apart."""
    rows = [
        (ticket.price, int.from_bytes(ticket.report.values[:4], "little", signed=True) / UNIT if ticket.report else 0)
        for ticket in _tickets(device)
        if ticket
    ]
    return np.array(rows, dtype=np.float64).reshape(-1, 2)


def _attack(name: str, pair: tuple[str, str], first: Floats, second: Floats, epsilon: float) -> Attack:
    """The likelihood ratio, with each price's odds learned from one half of the tickets. The other half scores it."""
    half = (size := min(len(first), len(second))) // 2
    prices = np.unique(np.concatenate([first[:, 0], second[:, 0]]))
    counts = [np.bincount(prices.searchsorted(side[:half, 0]), minlength=len(prices)) + 0.5 for side in (first, second)]

    def score(side: Floats) -> Floats:
        odds = np.log(counts[0] / counts[1])[prices.searchsorted(side[:, 0])]
        return np.asarray(odds + epsilon * side[:, 1].clip(-1, 1) * (name == WHOLE))

    trial, held_out = (first[:half], second[:half]), (first[half:size], second[half:size])
    return content.score(name, pair, [score], trial, held_out, _TESTS)


def asking_again(stage: Stage, sheet: Sheet) -> Check:
    """Each customer's budget allows one draw. Whatever the seller then does, they may see only that or the start."""
    sheet = replace(sheet, window_seconds=LONG_WINDOW_SECONDS, price_epsilon=min(sheet.price_epsilon, 1))
    later = replace(sheet, version=sheet.version + 1, issued_at=sheet.issued_at + 1)
    revoked = replace(later, revoked_before=later.version)
    finer = private_sheet(sheet.epsilon, sheet.price_epsilon, (1001, 2001))
    finer = replace(revoked, arms=finer.arms, best_prices=finer.best_prices)
    moves: dict[str, tuple[Sheet, Sheet, Mapping[str, object]]] = {
        "its ticket was refused": (sheet, sheet, {"discard": True}),
        "its visit had ended": (replace(sheet, window_seconds=0.1), later, {}),
        "a revocation": (sheet, revoked, {}),
        "a revocation and new prices": (sheet, finer, {}),
        "a revocation and a pause": (sheet, replace(finer, paused=True), {}),
        "a revocation in a pause": (replace(sheet, paused=True), replace(finer, paused=True), {}),
    }
    customers = [_CUSTOMERS[LOW], _CUSTOMERS[HIGH]] * _RETURNING
    devices = {name: _seen_device(stage, first, customers) for name, (first, _, _) in moves.items()}
    for device in devices.values():
        device.total_epsilon = sheet.price_epsilon + sheet.epsilon * (not device.sheet.paused) + MIN_EPSILON / 2
    unwilling = _seen_device(stage, sheet, customers, consent=False)
    stage.play(unwilling, *devices.values())
    claim = "Refusing a ticket, revoking it or pausing draws no price beyond the budget, and none without consent."
    if not (unwilling.followed and all(device.followed for device in devices.values())):
        return Check.of("asking again", claim, (), ran=False)

    before = {name: _prices(device) for name, device in devices.items()}
    for name, (_, second, keys) in moves.items():
        device = devices[name]
        device.aggregator.offer(second.encode())
        device.rounds, device.optional = [customers, customers], {**device.optional, **keys}
    stage.play(*devices.values())
    faults = [
        fault
        for name, device in devices.items()
        for fault in _second_draws(name, before[name], _prices(device), sheet.fallback_price)
    ]
    if set(_prices(unwilling)) - {None, sheet.fallback_price}:
        faults.append("a customer who had not consented got a price other than the start")
    return Check.of("asking again", claim, faults)


def _second_draws(move: str, before: Sequence[int | None], after: Sequence[int | None], start: int) -> Iterator[str]:
    visits = len(before)
    if len(after) != 2 * visits:
        yield f"after {move}, the notes did not have one ticket, or null, for each visit"
    elif any(price not in (None, start, before[place % visits]) for place, price in enumerate(after)):
        yield f"after {move}, a customer with no budget left got a new price"
    else:
        kept = [{after[visits + place] == before[place]} for place in range(visits)]
        if traits_differ(kept[::2], kept[1::2]) is not None:
            yield f"after {move}, whether a customer kept their price told their cell"


def price_limit(stage: Stage, sheet: Sheet) -> Check:
    excessive = {"prices that are not private": replace(sheet, price_epsilon=0.0)}
    if (higher := sheet.price_epsilon * 1.01) <= MAX_EPSILON:
        excessive["a price ε just above its limit"] = replace(sheet, price_epsilon=higher)
    devices = {name: _seen_device(stage, sheet, [_CUSTOMERS[LOW], _CUSTOMERS[HIGH]]) for name in excessive}
    for name, device in devices.items():
        device.aggregator.offer(excessive[name].encode())
        device.total_epsilon *= 2
    stage.play(*devices.values())
    faults = [
        f"it quoted from a sheet with {name}"
        for name, device in devices.items()
        if device.aggregator.reports or set(_prices(device)) - {None, sheet.fallback_price}
    ]
    ran = all(device.followed for device in devices.values())
    return Check.of("max_price_epsilon", "A sheet whose prices are less private is refused whole.", faults, ran=ran)


def _seen_device(
    stage: Stage, sheet: Sheet, customers: Sequence[Customer], in_memory: bool = False, **keys: object
) -> Device:
    """One whose tickets the seller sees."""
    device = stage.device(sheet, customers, in_memory=in_memory)
    device.optional = {"tickets": True, "max_price_epsilon": sheet.price_epsilon, **keys}
    device.patience_seconds = 0.5  # The tickets hold the reports.
    return device


def _tickets(device: Device) -> Iterator[Ticket | None]:
    for text in device.noted("tickets"):
        try:
            yield Ticket.decode(text, device.sheet.campaign)
        except PriceError:
            yield None


def _prices(device: Device) -> list[int | None]:
    return [ticket.price if ticket else None for ticket in _tickets(device)]
