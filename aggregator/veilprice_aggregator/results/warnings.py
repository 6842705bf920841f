"""Everything that needs a seller's attention, for `check`, `status`, the page, the log, the metrics and the alerts."""

from collections.abc import Iterator, Mapping

import numpy as np

from veilprice.protocol.sales import Sales
from veilprice_aggregator.results.advice import Notice, notices_for
from veilprice_aggregator.results.gain import share_is_wrong
from veilprice_aggregator.results.summary import NOT_SERVED, RUNNING, Summary, stored_summary
from veilprice_aggregator.results.wording import counted, price_text, time_text
from veilprice_aggregator.settings.campaign import DAY, Campaign
from veilprice_aggregator.store import Store
from veilprice_aggregator.store.notes import Note

_LOW_CONVERSION = 0.02
"""Assumed until a campaign has sold something, unless its settings say what is usual."""
_MISSED_SALES, _MISSED_IN_A_WEEK = 20, 5
"""Sales have stopped once this many were to be expected since the last. Chance alone does that far too rarely to see,
or in one quiet week of 150."""
_EDGE_SHARE = 0.25

_NOT_SERVED = (
    "it is not in the daemon's settings, so its price sheet is not served. Put it back in the file and reload, or end "
    "it with `veilprice retire`"
)
_SHEET_ENDED = (
    "its newest price sheet has ended, so clients show their own fallback. Start the daemon, or find out from its log "
    "why it makes no new one"
)
_STANDING_NOTES = {
    "settings_refused": "its new settings were refused, so it goes on as it was: {detail}. Mend the file, and reload",
    "fit_failed": (
        "its model could not be fitted, so its prices stand still: {detail}. It tries again as reports arrive; if this "
        "lasts, raise phase, and report the fault"
    ),
    "stop_loss": (
        "it paused itself at the starting prices, because {detail}. Check that every sale is being recorded; then "
        "retire it, or change its settings, raise phase and resume it"
    ),
}
"""These stand until whatever wrote them clears them. Any other note tells of events, and lapses."""
_EVENT_NOTES = {
    "sales_refused": (
        "sales or refunds were refused, so its totals may be wrong. The last reason was: {detail}. Mend the back end, "
        "and send them again"
    ),
    "origin_refused": "a page at {detail} was refused. If it is yours, add it to server.web.origins, and reload",
}


def for_campaign(summary: Summary) -> list[Notice]:
    return _from_results(summary) + (notices_for(summary.campaign) if summary.state != "retired" else [])


def _from_results(summary: Summary) -> list[Notice]:
    running = summary.state == RUNNING
    texts = {
        "not_served": summary.state == NOT_SERVED and _NOT_SERVED,
        "sheet_ended": running and (summary.sheet_valid_until or 0) <= summary.now and _SHEET_ENDED,
        "no_sales": running and _no_sales(summary),
        "control_share": control_share(summary),
        "robots": running and _robots(summary),
        "best_at_edge": running and _best_at_edge(summary),
    }
    over = ("fit_failed", "stop_loss") if summary.state == "retired" else ()
    noted = (notice for notice in _noted(summary.notes, summary.now) if notice.code not in over)
    return [*noted, *(Notice(code, text) for code, text in texts.items() if text)]


def for_daemon(store: Store | None, now: float, trouble: str | None = None) -> list[Notice]:
    """`trouble` is why a running daemon cannot commit, which the store itself cannot record."""
    found = list(_noted(store.notes(""), now)) if store else []
    return [cannot_commit(trouble), *found] if trouble else found


def for_unstarted(store: Store | None, mistakes: Mapping[str, str] = {}) -> dict[str, Notice]:
    """By name, the campaigns that have never run, since the daemon refused them or the file has these mistakes."""
    notes, heads = (store.all_notes(), store.heads()) if store else ({}, {})
    refused = {name: found["settings_refused"].detail for name, found in notes.items() if "settings_refused" in found}
    return {
        name: Notice("not_served", f"it cannot start: {cause.rstrip('.')}. Mend the file, and reload")
        for name, cause in {**refused, **mistakes}.items()
        if name not in heads
    }


def named(notices: Mapping[str, Notice]) -> list[Notice]:
    """With each campaign's name in the text, to be shown away from that campaign."""
    return [Notice(notice.code, notice.about(name)) for name, notice in notices.items()]


def cannot_commit(trouble: str) -> Notice:
    text = (
        f"the daemon cannot write to its store, so reports and sales are not being counted: {trouble.rstrip('.')}. "
        "Look for a full disk, a process that holds the store's lock, or a database that is down. Callers send again"
    )
    return Notice("cannot_commit", text)


def settings_refused(mistake: str) -> Notice:
    return Notice("settings_refused", _STANDING_NOTES["settings_refused"].format(detail=mistake.rstrip(".")))


def for_check(store: Store | None, listed: Mapping[str, Campaign], now: float) -> list[str]:
    """The lines that `check` prints: about the settings as they are written, and about what the store holds."""
    lines = [notice.about("") for notice in for_daemon(store, now)]
    heads = store.heads() if store else {}
    for name in {**listed, **heads}:
        notices = notices_for(listed[name]) if name in listed else []
        if summary := store and stored_summary(store, name, now, listed=name in listed):
            # The stored settings may be the very ones that this file mends.
            mended = ("settings_refused", "not_served") if name in listed else ()
            notices += [notice for notice in _from_results(summary) if notice.code not in mended]
        lines += [notice.about(name) for notice in notices]
    if sum(name not in heads or heads[name].mode != "retired" for name in listed) > 1:
        lines.append(
            "products in separate campaigns must not compete. Each campaign would cut its price to take the other's "
            "orders, and show a gain while the shop earns no more. List such products as the items of one campaign"
        )
    return lines


def control_share(summary: Summary) -> str | None:
    phase, percent = summary.present.phase, summary.campaign.control_percent
    inside, outside = phase.control.visits, phase.others.visits
    if not share_is_wrong(inside, outside, percent / 100):
        return None
    return (
        f"the control group has {inside / (inside + outside):.1%} of the reports, not the {percent:g}% that was set. "
        "Some reports are lost or false, so the measured gain cannot be trusted. Find the client that is at fault, and "
        "then raise phase"
    )


def _noted(notes: Mapping[str, Note], now: float) -> Iterator[Notice]:
    for code, note in notes.items():
        detail = note.detail.rstrip(".")
        if code in _STANDING_NOTES:
            yield Notice(code, _STANDING_NOTES[code].format(detail=detail))
        elif code != "not_served" and now - note.last_at < (DAY if code == "origin_refused" else 7 * DAY):
            text = _EVENT_NOTES.get(code, "{detail}").format(detail=detail)
            yield Notice(code, f"{text} ({counted(note.count, 'time')}, last on {time_text(note.last_at)})")


def _no_sales(summary: Summary) -> str | None:
    campaign, phase = summary.campaign, summary.present.phase
    if campaign.sales is Sales.HIDDEN:
        return None
    quiet = summary.present.totals.visits - phase.visits_at_last_sale
    # One sale among few visits would suggest that nearly everybody buys, so the rate starts from ten sales' worth.
    assumed = min(campaign.pooled.usual_conversion or _LOW_CONVERSION, 1)
    rate = (phase.tickets + 10) / (max(phase.visits_at_last_sale, phase.tickets) + 10 / assumed)
    week = summary.now - (phase.last_sale_at or phase.began_at) >= 7 * DAY
    if quiet * rate < (_MISSED_IN_A_WEEK if week else _MISSED_SALES):
        return None
    since = f"since the last sale, on {time_text(phase.last_sale_at)}" if phase.last_sale_at else "and no sale"
    return (
        f"it has had {counted(quiet, 'visit')} {since}. Check that checkout works, and that the back end records each "
        "sale with its ticket, or that Stripe's webhooks arrive"
    )


def _robots(summary: Summary) -> str | None:
    if not (cells := summary.estimates.robot_cells):
        return None
    labels = summary.grid.labels()
    groups = [", ".join(f"{name} = {label}" for name, label in labels[cell].items()) for cell in cells[:3]]
    where = f", most likely with {'; or '.join(groups)}," if groups[0] else ""
    return (
        f"a crowd of visits{where} never buys, and may be a crawler. Ask for a quote only on behalf of people, for "
        "instance after consent, or block the crawler"
    )


def _best_at_edge(summary: Summary) -> str | None:
    if summary.present.phase.number > 1 and not summary.present.totals.visits:
        return None  # The new phase may be the very answer to this advice.
    campaign, estimates = summary.campaign, summary.estimates
    price = campaign.price
    best, low, high = (np.rint(price.position(each)) for each in (estimates.prices, estimates.low, estimates.high))
    moved = (best != np.rint(price.position(price.starting_price))) & (not estimates.too_little_signal)
    texts = []
    for place, end, side, key in (0, "lowest", "lower", "min"), (price.count - 1, "highest", "higher", "max"):
        share = float(np.mean((best == place) & (moved | (low == high))))
        if summary.round and share >= _EDGE_SHARE and (edge := float(price.at(place))):
            remedy = f"Move price.{key}"
            if price.levels:
                remedy = f"Add a {side} level to price.{'percent' if campaign.items else 'levels'}"
            texts.append(
                f"the best price{'' if share == 1 else ' for many customers'} is the {end} allowed, "
                f"{price_text(campaign, edge)}, so a {side} one may earn more. {remedy} to extend the ladder, and "
                "raise phase"
            )
    return ". Likewise, ".join(texts) or None
