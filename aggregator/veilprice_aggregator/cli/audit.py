"""`veilprice audit`."""

import json
import os
import shlex
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import click

from veilprice_aggregator.campaigns.stored import settings_of
from veilprice_aggregator.errors import AggregatorError
from veilprice_aggregator.results.output import printable, table_text
from veilprice_aggregator.settings import Campaign, load_settings
from veilprice_aggregator.simulation.scenarios import pick_campaign
from veilprice_aggregator.store import open_existing

if TYPE_CHECKING:
    from veilprice_aggregator.audit import Findings

_NAME = "veilprice-audit"


@click.command()
@click.argument("file", type=click.Path(path_type=Path), required=False)
@click.option("--campaign", metavar="NAME", help="Which of FILE's campaigns, if it has several.")
@click.option("--epsilon", type=float, metavar="E", help="The ε to audit, without FILE.  [default: 1]")
@click.option("--price-epsilon", type=float, metavar="E", help="The same for private prices.  [default: 3]")
@click.option("--reports", type=int, metavar="N", help="Reports a side; more give a tighter bound.  [default: 50000]")
@click.option("--command", metavar="COMMAND", help="Audit your own integration instead of the SDK; see docs/audit.md.")
@click.option("--sales", type=click.Choice(["hidden", "known"]), help="The kind of sales, without FILE.")
@click.option("--browser", is_flag=True, help="Audit the browser client, in Node, instead of the SDK.")
@click.option(
    "--script", type=click.Path(path_type=Path), metavar="JS", help="The same, for your copy of veilprice.js."
)
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default=".",
    metavar="DIR",
    help=f"Where to write {_NAME}.json and {_NAME}.html.  [default: here]",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def audit(
    file: Path | None,
    campaign: str | None,
    epsilon: float | None,
    price_epsilon: float | None,
    reports: int | None,
    command: str | None,
    sales: str | None,
    browser: bool,
    script: Path | None,
    output: Path,
    as_json: bool,
) -> None:
    """Attack the SDK as a hostile aggregator and seller would. Exits 1 on a violation.

    With FILE, it attacks that campaign's present sheet.
    """
    from veilprice_aggregator.audit import run  # Slow to import, and needs an extra.

    if campaign is not None and file is None:
        raise click.UsageError("--campaign needs a settings FILE")
    try:
        words = None if command is None else shlex.split(command)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--command") from None
    present = _present(file, campaign) if file else (None, None)
    sheet = run.choose_sheet(
        epsilon, *present, sales=sales, browser=bool(script or browser), price_epsilon=price_epsilon
    )
    _check_folder(output)
    findings = run.audit_sheet(sheet, reports, words, progress=True, browser=script or browser)

    document = json.dumps(findings.as_json(), indent=2)
    click.echo(document if as_json else _verdict(findings))
    try:
        (output / f"{_NAME}.json").write_text(document + "\n", encoding="utf-8")
        (output / f"{_NAME}.html").write_text(findings.as_html(), encoding="utf-8")
    except OSError as error:
        raise AggregatorError(f"cannot write {error.filename}: {error.strerror}") from None
    click.echo(printable(f"Wrote {output / _NAME}.html and .json."), err=True)
    click.get_current_context().exit(0 if findings.passed else 1)


def _present(file: Path, name: str | None) -> tuple[Campaign, bytes | None]:
    """The campaign, and its policy's state if it has started."""
    campaign = pick_campaign(file, name)
    with open_existing(load_settings(file).server.store_location()) or nullcontext() as store:
        loaded = store.load(campaign.name) if store else None
    return (settings_of(loaded[0]), loaded[0].state) if loaded else (campaign, None)


def _check_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise AggregatorError(f"cannot make the folder {folder}: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise AggregatorError(f"cannot write in {folder}; choose another folder with --output")


def _verdict(findings: "Findings") -> str:
    rows = [
        (check.name, "not run" if not check.ran else "pass" if check.passed else "FAIL", line)
        for check in findings.checks
        for line in check.faults or [check.claim]
    ]
    document = findings.as_json()
    seller = []
    if (bound := findings.total_lower_bound) is not None:
        seller = [
            f"For report and price together it is ε = {document['total_epsilon']:g}. A seller who sees tickets shows "
            f"ε ≥ {bound:.3f}."
        ]
    return "\n".join(
        (
            table_text(("check", "result", ""), rows),
            "",
            printable(
                f"The subject is {findings.subject}. The sheet is {findings.sheet}, with {findings.sales} sales. "
                "The customers are simulated."
            ),
            f"The promise is ε = {findings.epsilon:g}. With {findings.reports:,} reports a side, the best attack shows "
            f"ε ≥ {findings.epsilon_lower_bound:.3f} at {document['confidence']:.1%} confidence.",
            *seller,
            f"PASSED. {document['caveat']}"
            if findings.passed
            else "VIOLATION: this client breaks the privacy promise.",
        )
    )
