"""Every constant of the pooled policy that was chosen for what it earns. A deviation is a standard deviation."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The prior. Deviations are on a log scale, and a trend's is that of one feature's first term.
    conversion: float = 0.2  # The first guess at the share who buy, unless the seller gives theirs.
    sales_deviation: float = 2.75  # Of that guess. It is wide, so that few sales are not taken for a high price.
    sales_trend: float = 0.115  # How much sales differ between cells.
    margin_deviation: float = 0.27  # How far the best margin is from a start that is wrong.
    margin_trend: float = 0.085  # How much best margins differ between cells, beyond what the link explains.
    share_trend: float = 0.4  # How much the cells differ in their numbers of customers.
    outside_deviation: float = 0.03  # Of the share of customers who are in no cell.
    sharpness: float = 2.5  # g. It is 1 for exponential demand, 2 for linear, and 2 to 4 for logistic.
    sharpness_deviation: float = 0.15
    link: float = 0.2  # λ. It is positive where those who buy more would also pay more.
    link_deviation: float = 0.55
    scatter: float = 0.12  # Of hidden quantities about their mean, as a share of their range.
    prior_terms: float = 2.0  # How many terms' evidence moves the variance of a feature's terms halfway.
    right_start_odds: float = 0.7  # That the start is the best flat price, before any report.
    hidden_start_odds: float = 2.0  # The same with hidden sales, where a wrong move takes longer to undo.
    usual_link_odds: float = 0.4  # That the link is `usual_link`.
    usual_link: float = 0.85  # The link where cells differ only in what they are willing to pay.
    spike_width: float = 0.15  # The deviation of each of those hypotheses, as a share of the wide prior's.

    # The likelihood.
    misfit: float = 0.01  # No number of reports pins an arm's mean v down more closely than this.
    swing: float = 0.03  # The least deviation of a round's level of demand, with hidden sales.
    late_deviation: float = 0.25  # How far the best margin for first payments is from that for all the money.
    shift_sales: float = 0.15  # The deviation of a shift in demand: in log sales,
    shift_margin: float = 0.3  # and in the best log margin.
    shift_log_odds: float = 4.0  # Lower would follow a shift sooner, and more often forget good evidence.
    crowd_share: float = 0.2  # The share of a round's visits that a crowd of robots is expected to make up.
    crowd_log_odds: float = 2.5  # What it takes to believe in one.

    # The intervals.
    widening: float = 1.25  # They are this much wider than the model's own, whose doubt leaves out its misfit.

    # The rounds.
    first_round: float = 10.0  # In orders; with hidden sales, in twice the variance of a report.
    growth: float = 1 / 5  # A round's reports, as a share of all since the last shift.
    longest_round: float = 1 / 20  # The same, as a share of the expected customers, or of those seen if more.
    horizon: float = 0.3  # The fewest customers to come that it plans for, as a share of those seen.

    # The experiments.
    spreads: tuple[float, ...] = (0.08, 0.17, 0.3)  # How far below the best guess an arm may be, in log margin.
    upward: float = 0.8  # An arm above goes this share as far, since earnings fall faster on that side.
    directions: int = 4  # How many of the posterior's costliest directions are considered.
    band: float = 1.5  # A band's reach on either side of the expected quantity, in deviations.
    scatter_known: float = 0.2  # Until the log of the scatter is known this closely, two more arms measure it.

    # The search for a second peak.
    knot_spacing: float = 0.35  # In log margin.
    knot_fall: float = 0.6  # How fast log earnings are expected to fall with distance,
    knot_deviation: float = 0.4  # and how far a knot may be from that.
    search_orders: float = 4000  # With fewer orders to come, a search costs more than a higher peak repays.
    least_gain: float = 0.1  # A peak that is higher by less than this, in log earnings, is not worth a move.
    window: float = 0.6  # The model is fitted only to arms within this of the best guess, in log margin.
