"""`veilprice status`, and what the other commands that show results share with it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import click

from veilprice.protocol.sales import Sales
from veilprice_aggregator.cli.stores import existing_store
from veilprice_aggregator.daemon import control
from veilprice_aggregator.errors import AggregatorError, SettingsError
from veilprice_aggregator.results import warnings
from veilprice_aggregator.results.advice import Notice
from veilprice_aggregator.results.documents import status_document
from veilprice_aggregator.results.output import json_text, printable, table_text
from veilprice_aggregator.results.suggestions import contradicted
from veilprice_aggregator.results.summary import Summary, first_summary, stored_summary
from veilprice_aggregator.results.wording import counted, money, span_text
from veilprice_aggregator.settings import read_settings
from veilprice_aggregator.settings.messages import shortened
from veilprice_aggregator.store import Store


class Results(NamedTuple):
    """The campaigns of a settings file, and any others that its store has."""

    store: Store | None
    summaries: list[Summary]
    daemon_warnings: list[Notice]
    refused: dict[str, str]
    """What is wrong with a campaign's settings in the file."""
    unstarted: dict[str, Notice]

    def warnings(self, summary: Summary) -> list[Notice]:
        name, found = summary.campaign.name, warnings.for_campaign(summary)
        if name in self.unstarted:
            return [self.unstarted[name], *found]
        if name in self.refused and "settings_refused" not in summary.notes:
            return [warnings.settings_refused(self.refused[name]), *found]
        return found


@contextmanager
def read_results(file: Path, only: str | None = None) -> Iterator[Results]:
    """A mistake in one campaign's settings hides no other campaign, nor what the store holds of that one."""
    settings, refused = read_settings(file)
    listed, now = settings.campaigns, time.time()
    with existing_store(settings) as store:
        names = [name for name in {**listed, **refused, **(store.heads() if store else {})} if only in (None, name)]
        if only is not None and not names:
            raise AggregatorError(f"there is no campaign {only!r}; `veilprice status` lists them")
        summaries = []
        for name in names:
            if summary := store and stored_summary(store, name, now, listed=name in listed or name in refused):
                summaries.append(summary)
            elif name in listed:
                summaries.append(first_summary(listed[name], now))
        if not summaries:
            raise SettingsError("\n".join(shortened([refused[name] for name in names])))
        shared = warnings.for_daemon(store, now, control.trouble(file))
        yield Results(store, summaries, shared, refused, warnings.for_unstarted(store, refused))


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def status(file: Path, as_json: bool) -> None:
    """Show each campaign's verdict, money and warnings, with or without a daemon running."""
    with read_results(file) as results:
        shared = results.daemon_warnings
        general = shared + warnings.named(results.unstarted)
        if as_json:
            found = {s.campaign.name: status_document(s, shared + results.warnings(s)) for s in results.summaries}
            click.echo(json_text({"campaigns": found, "warnings": [notice._asdict() for notice in general]}))
            return
        header = ("campaign", "state", "phase", "policy", "reports", "rejected (24 h)", "sheet", "quoted now")
        click.echo(table_text(header, map(_row, results.summaries)))
        for summary in results.summaries:
            lines = [*_lines(summary), *(f"warning: {notice.text}" for notice in results.warnings(summary))]
            title = f"{summary.campaign.name}: {summary.present.title.lower()}"
            click.echo("\n" + "\n  ".join(map(printable, [title, *lines])))
        for notice in general:
            click.echo(printable(f"warning: {notice.text}"))


def _row(summary: Summary) -> tuple[object, ...]:
    campaign = summary.campaign
    unit = "against today's list" if campaign.items else campaign.price.currency
    return (
        campaign.name,
        summary.state,
        summary.present.phase.number,
        campaign.policy,
        f"{summary.reports:,}",
        f"{sum(summary.rejections.values()):,}",
        summary.sheet_version or None,
        f"{span_text(campaign, *summary.offered_range)} {unit}" if summary.quoting else None,
    )


def _lines(summary: Summary) -> Iterator[str]:
    """The measurement comes before the model's estimate."""
    campaign, measured, totals = summary.campaign, summary.present, summary.totals
    yield measured.headline
    if campaign.control_percent:
        yield f"Gain measured against the control group, with its 90% interval: {measured.gain_text}"
        if capped := measured.comparison.capped:
            yield f"The gain caps the earnings of {counted(capped, 'unusually large buyer')}; the totals are exact."
        if measured.days_left:
            yield f"Time left until a verdict: {measured.days_left_text}"
    if campaign.sales is Sales.KNOWN:
        code = campaign.price.currency
        profit = f", profit {money(campaign, totals.profit)} {code}" * (totals.profit != totals.revenue)
        yield (
            f"{counted(totals.orders, 'sale')} to {counted(totals.buyers, 'buyer')}"
            f"{' in all phases' * (len(summary.phases) > 1)}: revenue {money(campaign, totals.revenue)} {code}{profit}"
        )
        if first := summary.sales_first_percent:
            yield f"{first:.1f}% of buyers' reports came after their order, or never."
    if summary.state_text:
        yield summary.state_text
    if not contradicted(summary):
        weak = ", with too little signal so far" * bool(summary.estimates.too_little_signal)
        yield f"The model's best guess: {span_text(campaign, *summary.learned_range)}{weak}"
        if measured.gain is None:
            yield f"Its estimate of the gain from that, not a measurement: {summary.estimated_gain_text}"
