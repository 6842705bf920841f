"""The whole audit, in order."""

import os
import shlex
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from veilprice.protocol.limits import MAX_EPSILON, MIN_EPSILON
from veilprice.protocol.sales import Sales
from veilprice.protocol.sheet import Sheet
from veilprice_aggregator import browser_client
from veilprice_aggregator.audit import (
    batches,
    content,
    hostile_sheets,
    known_sales,
    lists,
    repeats,
    restarts,
    seller,
    wire,
)
from veilprice_aggregator.audit.app_limits import own_limits
from veilprice_aggregator.audit.checkout import checkout
from veilprice_aggregator.audit.findings import Attack, Check, Findings
from veilprice_aggregator.audit.groups import Groups, members
from veilprice_aggregator.audit.probes import EXTREME, NO_SALE, for_now, worst_customers, worst_sheet
from veilprice_aggregator.audit.stage import SDK_COMMAND, AuditError, Customer, Stage, browser_command
from veilprice_aggregator.campaigns.sheets import make_sheet
from veilprice_aggregator.policies import make_policy
from veilprice_aggregator.settings import Campaign

REPORTS = 50_000
PRICE_EPSILON = 3.0
MIN_REPORTS = 200
MAX_REPORTS = 2_000_000
MAX_VALUES = 100_000_000
"""Reports times slots, for each customer: the audit keeps every byte in memory."""
_USUAL_VALUES = 5_000_000
_MIXED_VISITS = 10_000

Experiment = Callable[[Stage, Sheet], Check]
_UNTIMED: tuple[Experiment, ...] = (
    hostile_sheets.hostile_sheets,
    hostile_sheets.client_limits,
    lists.hostile_lists,
    repeats.hostile_replies,
    batches.refused_batches,
    repeats.repeat_visits,
    repeats.far_off_date,
    repeats.fresh_noise,
    known_sales.tickets,
)
"""These mostly wait, and a busy machine does not blunt them, so they run beside the rest."""


def audit(
    epsilon: float | None = None,
    *,
    campaign: Campaign | None = None,
    reports: int | None = None,
    command: Sequence[str] | None = None,
    progress: bool = False,
    sales: str | None = None,
    browser: bool | str | os.PathLike[str] = False,
    price_epsilon: float | None = None,
) -> Findings:
    """Audits the SDK, `command`, or with `browser` the browser client: this release's, or the file that it names.

    It attacks the worst sheet at `epsilon` (by default 1) with this kind of `sales`, or else the campaign's first.
    With known sales it attacks private prices too, at `price_epsilon`.
    """
    sheet = choose_sheet(epsilon, campaign, sales=sales, browser=bool(browser), price_epsilon=price_epsilon)
    return audit_sheet(sheet, reports, command, progress, browser)


def choose_sheet(
    epsilon: float | None,
    campaign: Campaign | None,
    state: bytes | None = None,
    *,
    sales: str | None = None,
    browser: bool = False,
    price_epsilon: float | None = None,
) -> Sheet:
    """The sheet of the campaign's policy in this state; with no campaign, the worst sheet."""
    if sales not in (None, "hidden", "known"):
        raise AuditError(f'sales must be "hidden" or "known", not {sales!r}')
    if campaign is None:
        for name, value in ("epsilon", epsilon), ("price_epsilon", price_epsilon):
            if value is not None and not MIN_EPSILON <= value <= MAX_EPSILON:
                raise AuditError(f"{name} must be from {MIN_EPSILON} to {MAX_EPSILON:g}, not {value}")
        if price_epsilon and sales == Sales.HIDDEN:
            raise AuditError("private prices need known sales")
        sheet = worst_sheet(epsilon or 1.0, sales=Sales(sales or ("known" if browser or price_epsilon else "hidden")))
        sheet = replace(sheet, price_epsilon=price_epsilon or 0.0)
    elif price_epsilon not in (None, campaign.price_epsilon):
        raise AuditError(f"campaign {campaign.name!r} has its own price_epsilon, or none; give no other")
    elif epsilon not in (None, campaign.epsilon):
        raise AuditError(f"campaign {campaign.name!r} has its own ε, {campaign.epsilon:g}; give no other")
    elif sales not in (None, campaign.sales):
        raise AuditError(f"campaign {campaign.name!r} has {campaign.sales} sales; give no other kind")
    else:
        policy = make_policy(campaign, state)
        sheet = for_now(make_sheet(campaign, policy.grid, policy.offer(), version=1, now=0))
    if browser and sheet.sales is Sales.HIDDEN:
        raise AuditError("the browser client serves known sales only")
    return sheet


def audit_sheet(
    sheet: Sheet,
    reports: int | None,
    command: Sequence[str] | None,
    progress: bool,
    browser: bool | str | os.PathLike[str] = False,
) -> Findings:
    probe = worst_sheet(sheet.epsilon, sales=sheet.sales)
    reports = min(REPORTS, _USUAL_VALUES // sheet.slots) if reports is None else reports
    most = min(MAX_REPORTS, MAX_VALUES // sheet.slots)
    if not MIN_REPORTS <= reports <= most:
        raise AuditError(f"reports must be from {MIN_REPORTS} to {most:,} for this sheet, not {reports:,}")
    is_an_app = command is not None
    subject, command = _subject(command, browser)
    # A campaign without private prices makes no promise of them. With no campaign, the client's own is audited.
    private = None
    if sheet.sales is Sales.KNOWN and (sheet.price_epsilon or sheet.arms == probe.arms):
        private = seller.private_sheet(sheet.epsilon, sheet.price_epsilon or PRICE_EPSILON)
    # A page makes one report and so no batch, and each of its visits costs two calls.
    mixed_visits = MIN_REPORTS if browser else min(reports, _MIXED_VISITS)
    total = reports * len(_crowd_customers(sheet)) + mixed_visits + 2 * reports * bool(private)

    with (
        tqdm(total=total, unit=" reports", leave=False, mininterval=1, disable=not progress) as bar,
        Stage(command, lambda heard: bar.update(min(heard, total - bar.n))) as stage,
    ):
        bar.set_description("timing")  # First and alone, since a quiet machine shows smaller differences.
        loners = wire.play_loners(stage, probe)
        if not any(device.aggregator.reports for device in members(loners)):
            raise AuditError("the client sent no report at all; docs/audit.md says what a command must do")
        staying = stage.meanwhile.submit(known_sales.waiting if sheet.sales is Sales.KNOWN else checkout, stage, probe)
        timed = [*restarts.checks(stage, probe), staying.result()]

        bar.set_description("listening")
        untimed = stage.meanwhile.map(lambda experiment: experiment(stage, probe), _UNTIMED)
        crowds = play_crowds(stage, sheet, reports)
        mixed = wire.play_mixed(stage, probe, mixed_visits)

        ticket_attacks: list[Attack] = []
        selling = [own_limits(stage, sheet)] if is_an_app else []
        if private:
            bar.set_description("selling")
            again = stage.meanwhile.map(lambda each: each(stage, private), (seller.asking_again, seller.price_limit))
            ticket_attacks, check = seller.whole_tickets(stage, private, reports)
            selling = [check, *again, *selling]

        bar.set_description("attacking")
        attacks, checks = judge_crowds(sheet, crowds, loners)
        checks += wire.order(mixed), wire.metadata(loners, stage.key_prefix)
        checks += wire.arrival_times(loners), wire.sheet_requests(loners), *timed, *untimed, *selling
    about = "the worst that a client accepts" if sheet.arms == probe.arms else f"that of campaign {sheet.campaign}"
    price_epsilon = private.price_epsilon if private else None
    return Findings(sheet.epsilon, subject, about, reports, checks, attacks, sheet.sales, price_epsilon, ticket_attacks)


def play_crowds(stage: Stage, sheet: Sheet, reports: int) -> wire.Crowds:
    """For each of the worst customers, a device on which many people just like them visit."""
    customers = _crowd_customers(sheet).items()
    crowds = {name: stage.device(sheet, [customer] * reports, in_memory=True) for name, customer in customers}
    for device in crowds.values():
        device.optional = {"crowd": True}
    with ThreadPoolExecutor(1 + (os.cpu_count() or 1)) as pool:
        list(pool.map(stage.play, crowds.values()))
    return crowds


def judge_crowds(sheet: Sheet, crowds: wire.Crowds, loners: Groups) -> tuple[list[Attack], list[Check]]:
    """The attacks on the reports' content, and all the checks that depend on the campaign's sheet."""
    attacks = list(content.attack_pairs(sheet, {name: device.aggregator.reports for name, device in crowds.items()}))
    checks = [content.judge(attacks, sheet.epsilon), wire.number_of_reports(crowds, loners)]
    return attacks, [*checks, wire.sizes(crowds), wire.ids(crowds), wire.arms(crowds)]


def _crowd_customers(sheet: Sheet) -> dict[str, Customer]:
    """With known sales, the purchase is not hidden, so no crowd differs from another in that alone."""
    left_out = (NO_SALE, EXTREME) if sheet.sales is Sales.KNOWN else ()
    return {name: customer for name, customer in worst_customers(sheet).items() if name not in left_out}


def _subject(command: Sequence[str] | None, browser: bool | str | os.PathLike[str]) -> tuple[str, Sequence[str]]:
    """Its name for people, and the command that runs it."""
    if command is None:
        if not browser:
            return "the Veilprice SDK", SDK_COMMAND
        if browser is True:
            return "the Veilprice browser client, in Node", browser_command(browser_client.path())
        return f"the browser client {browser}, in Node", browser_command(Path(browser))
    if browser:
        raise AuditError("audit a command or the browser client, not both")
    if isinstance(command, str) or not command:
        raise AuditError("the command must be a list of a program and its arguments")
    return shlex.join(command), command
