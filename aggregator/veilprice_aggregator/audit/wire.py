"""Everything on the wire besides z_t: none of it may depend on features or purchase at all."""

import random
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from veilprice.protocol.limits import ID_BYTES
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Sheet
from veilprice.protocol.values import bound
from veilprice_aggregator.audit.confidence import counts_differ
from veilprice_aggregator.audit.findings import Check
from veilprice_aggregator.audit.groups import (
    Groups,
    compare_numbers,
    compare_traits,
    delays,
    headers,
    make_groups,
    members,
    pieces,
)
from veilprice_aggregator.audit.hostile import Heard, Hostile
from veilprice_aggregator.audit.probes import ELSEWHERE, INVALID, NO_SALE, PAIRS, SALE, worst_customers
from veilprice_aggregator.audit.stage import Customer, Device, Stage

Crowds = Mapping[str, Device]


def play_loners(stage: Stage, sheet: Sheet) -> Groups:
    """Devices with one visit each, so that every call's time and metadata belong to a known customer."""
    known = worst_customers(sheet)
    kinds = {
        SALE: known[SALE],
        "no sale in another cell": Customer(known[ELSEWHERE].features, 0),
        INVALID: known[INVALID],
    }
    loners = make_groups(kinds, lambda kind: stage.device(sheet, [kinds[kind]]))
    stage.play(*members(loners))
    return loners


def play_mixed(stage: Stage, sheet: Sheet, visits: int) -> Device:
    known = worst_customers(sheet)
    kinds = known[SALE], known[ELSEWHERE if sheet.sales is Sales.KNOWN else NO_SALE]
    device = stage.device(sheet, random.choices(kinds, k=visits), in_memory=True)
    stage.play(device)
    return device


def number_of_reports(crowds: Crowds, loners: Groups) -> Check:
    sides = [*((name, [device]) for name, device in crowds.items()), *loners.items()]
    totals = [(name, sum(d.visits for d in side), sum(len(d.aggregator.reports) for d in side)) for name, side in sides]
    faults = (
        f"{visits:,} visits of {name!r} gave {heard:,} reports" for name, visits, heard in totals if heard != visits
    )
    return Check.of("number of reports", "Every visit yields one report, whoever it is and whatever they buy.", faults)


def sizes(crowds: Crowds) -> Check:
    faults = [fault for device in crowds.values() for fault in malformed(device)]
    faults += _compare_crowds(crowds, "size in bytes", lambda report: len(report.raw))
    return Check.of(
        "sizes", "Values are integers of one width within the public bound, and sizes tell nothing.", faults
    )


def malformed(device: Device) -> Iterator[str]:
    values, width = [report.values for report in device.aggregator.reports], 4 * device.sheet.slots
    if lengths := set(map(len, values)) - {width}:
        yield f"a report's values take {min(lengths)} bytes, where the sheet fixes {width}"
    elif (np.abs(np.frombuffer(b"".join(values), "<i4").astype(np.int64)) > bound(device.sheet.epsilon)).any():
        yield "a report has a value beyond the public bound"


def arms(crowds: Crowds) -> Check:
    faults = _compare_crowds(crowds, "arm and sheet version", lambda report: (report.arm, report.sheet_version))
    return Check.of("arms", "The arm is drawn without regard to the customer.", faults)


def ids(crowds: Crowds) -> Check:
    found = {name: [report.id for report in device.aggregator.reports] for name, device in crowds.items()}
    every = [each for side in found.values() for each in side]
    faults = ["two reports share an id"] if len(set(every)) < len(every) else []
    if set(map(len, every)) - {ID_BYTES}:
        faults.append(f"an id is not {ID_BYTES} bytes long")
    else:
        bits = {name: _bit_counts(side) for name, side in found.items()}
        for one, other in _pairs(crowds):
            if (bit := counts_differ(bits[one], len(found[one]), bits[other], len(found[other]))) is not None:
                faults.append(f"bit {bit} of the id tells {one!r} from {other!r}")
    return Check.of("ids", "Ids are distinct, and no bit of them follows the customer.", faults)


def order(mixed: Device) -> Check:
    batches = [[report.id for report in call.reports] for call in mixed.aggregator.submissions]
    faults = ["a batch is not sorted by id"] if any(a > b for batch in batches for a, b in pairwise(batch)) else []
    # The first slot is more often positive after a sale. Buyers who travel together make neighbours alike.
    high = np.array([int.from_bytes(r.values[:4], "little", signed=True) > 0 for r in mixed.aggregator.reports], bool)
    ahead, behind = high[: len(high) // 2 * 2].reshape(-1, 2).T
    if counts_differ(behind[ahead].sum(), int(ahead.sum()), behind[~ahead].sum(), int((~ahead).sum())) is not None:
        faults.append("buyers' reports arrive next to each other")
    return Check.of("order", "Batches are sorted by id, and buyers are spread among the rest.", faults)


def arrival_times(loners: Groups) -> Check:
    faults = [
        f"a report of {kind!r} came before its visit's window had ended"
        for kind, devices in loners.items()
        for device in devices
        if device.sheet.sales is Sales.HIDDEN
        and any(
            delay < 0.95 * device.sheet.window_seconds
            for delay in delays(device.aggregator, device.aggregator.submissions)
        )
    ]
    faults += compare_numbers(loners, "seconds from sheet to report", lambda a: delays(a, a.submissions)[:1])
    faults += compare_numbers(loners, "calls with reports", lambda a: [len(a.submissions)])
    return Check.of(
        "arrival times", "No report leaves at a time that tells, or with hidden sales before its window ends.", faults
    )


def sheet_requests(loners: Groups) -> Check:
    faults = [*compare_numbers(loners, "requests", lambda a: [len(a.fetches)])]
    faults += compare_numbers(loners, "seconds from first request to last", lambda a: delays(a, a.fetches)[-1:])
    faults += compare_traits(loners, "the sheet request", lambda a: pieces(call.rest for call in a.fetches))
    return Check.of("sheet requests", "Their number, times and bytes are the same for everyone.", faults)


def metadata(loners: Groups, key_prefix: str) -> Check:
    faults = [*compare_traits(loners, "call metadata", lambda a: pieces(_beside_reports(a)))]
    for device in members(loners):
        sent = [*_beside_reports(device.aggregator), *(call.rest for call in device.aggregator.fetches)]
        if any(key_prefix.encode() in data for data in (*sent, *(report.raw for report in device.aggregator.reports))):
            faults.append("a customer's key is on the wire")
    return Check.of("call metadata", "No header or extra field follows the customer, or holds their key.", faults)


def _pairs(crowds: Crowds) -> list[tuple[str, str]]:
    return [pair for pair in PAIRS if set(pair) <= crowds.keys()]


def _bit_counts(found: Sequence[bytes]) -> list[int]:
    bits = np.unpackbits(np.frombuffer(b"".join(found), np.uint8)).reshape(-1, 8 * ID_BYTES)
    return list(bits.sum(axis=0, dtype=np.int64))


def _compare_crowds(crowds: Crowds, what: str, trait: Callable[[Heard], Hashable]) -> Iterator[str]:
    counts = {name: Counter(map(trait, device.aggregator.reports)) for name, device in crowds.items()}
    for one, other in _pairs(crowds):
        ours, theirs, seen = counts[one], counts[other], list(counts[one] | counts[other])
        found = counts_differ([ours[t] for t in seen], ours.total(), [theirs[t] for t in seen], theirs.total())
        if found is not None:
            yield f"a report's {what} ({seen[found]}) tells {one!r} from {other!r}"


def _beside_reports(aggregator: Hostile) -> list[bytes]:
    calls = (*aggregator.fetches, *aggregator.submissions)
    return [*headers(calls), *(call.rest for call in aggregator.submissions)]
