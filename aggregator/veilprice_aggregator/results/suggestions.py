"""Which prices to keep. The next step rests on the measurement; the rest is the policy's model, and says so."""

from veilprice_aggregator.results.gain import Interval
from veilprice_aggregator.results.summary import RUNNING, Summary
from veilprice_aggregator.results.verdict import Verdict
from veilprice_aggregator.results.wording import day_text, price_phrase
from veilprice_aggregator.settings.campaign import DAY

_WORTH_PERCENT = 1.0
"""Personal prices that add less are not worth a notice to customers."""

MODEL_HEADING = "A model's estimates, not measurements"
_STEPS = {
    Verdict.TOO_EARLY: "Let it run until there is a verdict.",
    Verdict.GAINING: "Let it run to go on learning, or keep what it has learned with `veilprice retire --learned`.",
    Verdict.LOSING: "Go back to the starting prices with `veilprice pause`, and check that every sale is recorded.",
    Verdict.NO_CLEAR_DIFFERENCE: "Stopping costs little: `veilprice retire` goes back to the starting prices.",
}


def next_step(summary: Summary) -> str | None:
    campaign, measured = summary.campaign, summary.present
    if summary.state != RUNNING or not campaign.control_percent:
        return None
    step, paid_up = _STEPS[measured.verdict], measured.phase.began_at + (campaign.value_days or 0) * DAY
    if measured.verdict is not Verdict.TOO_EARLY and summary.now < paid_up:
        step += f" Even the first subscribers' renewals count until {day_text(paid_up)}, and may change the verdict."
    return step


def contradicted(summary: Summary) -> bool:
    """Whether the measurement speaks against the model, whose figures are then not given as advice."""
    measured, estimated = summary.present.gain, summary.estimated_gain
    return bool(measured and (measured.high < 0 or (estimated and estimated.low > measured.high)))


def best_flat_price(summary: Summary) -> float | None:
    return summary.estimates.best_flat_price if summary.reports and not contradicted(summary) else None


def personal_gain(summary: Summary) -> Interval | None:
    gain = summary.estimates.personal_gain_percent
    return Interval(*gain) if gain and best_flat_price(summary) is not None else None


def model_lines(summary: Summary) -> list[str]:
    """What the model believes. Once the gain has been measured, its own figure for that is left out."""
    campaign, estimates = summary.campaign, summary.estimates
    if contradicted(summary):
        return ["The measured gain speaks against the model, so its advice is left out. Trust the measurement."]
    lines = [] if summary.reports else ["The model has no data yet."]
    if estimates.too_little_signal:
        lines.append("Too little signal so far: the model's prices are not yet known to beat the starting prices.")
    if (flat := best_flat_price(summary)) is None:
        unable = "This policy does not estimate the best flat price, or what personal prices add to it."
        return [*lines, unable] if campaign.policy != "pooled" else lines or ["It awaits this phase's first reports."]
    start = "the starting price" if flat == campaign.price.starting_price and not campaign.items else None
    lines.append(
        f"With one price{' list' * bool(campaign.items)} for everyone, the model would choose "
        f"{price_phrase(campaign, flat)}{f', which is {start}' if start else ''}."
    )
    if summary.grid.cells > 1 and (gain := personal_gain(summary)):
        lines.append(_personal(gain, settled=not estimates.too_little_signal))
    if (gain := summary.estimated_gain) and summary.present.gain is None:
        lines.append(f"Without experiments, it expects its best prices to earn {_belief(gain)} over the start.")
    return lines


def _personal(gain: Interval, *, settled: bool) -> str:
    if gain.low > 0 and gain.estimate >= _WORTH_PERCENT:
        return f"It expects personal prices to add {_belief(gain)} to that."
    if gain.high < _WORTH_PERCENT:
        when = "" if settled else " so far"
        return (
            f"It finds that personal prices add nothing to that{when}, and a flat price needs no notice to customers."
        )
    return f"Personal prices are not yet known to add anything to that: it expects {_belief(gain)}."


def _belief(gain: Interval) -> str:
    """In whole percentages, and in words, so that it does not look like the measured gain."""
    low, estimate, high = map(round, gain)
    return f"roughly {estimate}% (perhaps {low}% to {high}%)"
