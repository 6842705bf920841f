"""`veilprice report`."""

from collections.abc import Iterator
from pathlib import Path

import click

from veilprice.protocol.sales import Sales
from veilprice_aggregator.cli.status import read_results
from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.results import html, suggestions, tables
from veilprice_aggregator.results.documents import report_csv, report_document
from veilprice_aggregator.results.output import json_text, printable, table_text
from veilprice_aggregator.results.report import Report, make_report
from veilprice_aggregator.results.wording import day_text, rough_money


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--campaign", metavar="NAME", help="The campaign, if there is more than one.")
@click.option("--phase", type=int, metavar="NUMBER", help="An earlier phase, instead of the present one.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@click.option("--html", "as_html", is_flag=True, help="Print one HTML page that needs no other file.")
def report(file: Path, campaign: str | None, phase: int | None, as_json: bool, as_csv: bool, as_html: bool) -> None:
    """Show what a campaign earned: the verdict, and money by group, day, level and item."""
    if as_json + as_csv + as_html > 1:
        raise click.UsageError("give only one of --json, --csv and --html")
    with read_results(file, campaign) as results:
        if len(results.summaries) != 1:
            names = ", ".join(summary.campaign.name for summary in results.summaries[:20])
            raise AggregatorError(f"choose a campaign with --campaign; there are {names or 'none'}")
        [summary] = results.summaries
        phases = {each.phase.number: each for each in summary.phases}
        if phase is not None and phase not in phases:
            raise AggregatorError(f"that campaign has no phase {phase}; it has {', '.join(map(str, phases))}")
        measured = summary.present if phase is None else phases[phase]
        warnings = results.daemon_warnings + results.warnings(summary)
        made = make_report(results.store, summary, measured, warnings, daily=as_json or as_csv)
    if as_json:
        click.echo(json_text(report_document(made)))
    elif as_csv:
        click.echo(report_csv(made), nl=False)
    elif as_html:
        click.echo(html.render(made))
    else:
        click.echo("\n\n".join(filter(None, _paragraphs(made))))


def _paragraphs(report: Report) -> Iterator[str]:
    summary, measured, campaign = report.summary, report.measured, report.measured.campaign
    lines = [f"{measured.title}. {measured.headline}"]
    if extra := measured.extra_money:
        low, estimate, high = map(rough_money, extra)
        lines.append(f"Extra {measured.earnings_word}: {estimate} {campaign.price.currency} ({low} to {high})")
        lines.append(f"Gain for each visit: {measured.gain_text}")
    if measured.days_left:
        lines.append(f"Time left until a verdict: {measured.days_left_text}")
    yield _text(*lines)
    began = f"phase {measured.phase.number}, from {day_text(measured.phase.began_at)}"
    yield _text(f"{campaign.name}: {summary.state}; {began}; in {campaign.price.currency}", *measured.caveats)
    if report.is_present:
        yield _text(summary.state_text, *(f"Warning: {notice.text}." for notice in report.warnings))
        yield _text(suggestions.next_step(summary))
        yield _text(f"{suggestions.MODEL_HEADING}:", *(f"  {line}" for line in suggestions.model_lines(summary)))
    makers = [tables.by_day]
    if campaign.sales is Sales.KNOWN:
        makers = [tables.by_group, tables.by_day, tables.by_level, *[tables.by_item] * bool(campaign.items)]
    for make in makers + [tables.by_phase] * (len(summary.phases) > 1):
        if (table := make(report)).rows:
            yield table_text(*table)


def _text(*lines: str | None) -> str:
    return "\n".join(printable(line) for line in lines if line)
