"""The status page: a campaign's report, kept fresh, with the operator's details after it."""

import base64
import hashlib
from collections import Counter
from collections.abc import Collection
from importlib.resources import files

from veilprice_aggregator.daemon.intake.outcomes import COUNTED, DUPLICATE
from veilprice_aggregator.daemon.intake.reports import UNKNOWN
from veilprice_aggregator.results import charts, html, warnings
from veilprice_aggregator.results.report import make_report
from veilprice_aggregator.results.summary import Summary, stored_summary
from veilprice_aggregator.results.tables import Table
from veilprice_aggregator.results.wording import time_text
from veilprice_aggregator.store import Store

MINUTES = 60
SCRIPT = (files(__package__) / "templates/refresh.js").read_text(encoding="utf-8")
SCRIPT_SOURCE = f"'sha256-{base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()}'"
"""Allows that script, and no other, in a Content-Security-Policy."""


def render(
    store: Store, name: str | None, now: float, served: Collection[str], trouble: str | None = None
) -> str | None:
    """The page of one campaign, by default the first that is running; None if there is no such campaign."""
    heads = store.heads()
    names = sorted(heads, key=lambda each: (each not in served, heads[each].mode == "retired"))
    name = next(iter(names), None) if name is None else name
    if name is None or name not in heads or not (summary := stored_summary(store, name, now, listed=name in served)):
        return None
    notices = warnings.for_daemon(store, now, trouble) + warnings.for_campaign(summary)
    notices += warnings.named(warnings.for_unstarted(store))
    return html.render(
        make_report(store, summary, summary.present, notices),
        html.template("status.html", __name__),
        names=names,
        script=SCRIPT,
        traffic=_traffic(summary),
        refusals=_refusals(summary, strays=sum(reports for *_, reports in store.traffic(UNKNOWN, now))),
    )


def _refusals(summary: Summary, strays: int) -> Table:
    counts = {outcome.replace("_", " "): reports for outcome, reports in summary.rejections.items()}
    counts["reports for campaigns that do not exist"] = strays
    if note := summary.notes.get("sales_refused"):
        counts[f"sales refused in all, the last on {time_text(note.last_at)}"] = note.count
    return Table(("Rejected in the last day", "Number"), [(what, f"{n:,}") for what, n in counts.items() if n])


def _traffic(summary: Summary) -> charts.Chart:
    counted: Counter[int] = Counter()
    rejected: Counter[int] = Counter()
    for minute, outcome, reports in summary.traffic:
        if outcome != DUPLICATE.label:
            (counted if outcome == COUNTED.label else rejected)[minute] += reports
    minutes = range(int(summary.now // 60) - MINUTES + 1, int(summary.now // 60) + 1)
    columns = [(60 * m, counted[m], rejected[m], f"{counted[m]:,} counted, {rejected[m]:,} rejected") for m in minutes]
    return charts.stacked_bars(charts.Timeline(60 * minutes.start, 60 * minutes.stop), 60, columns, "rejected")
