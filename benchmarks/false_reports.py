"""How far false reports move each policy's prices, on simulated customers.

The liars read every sheet, choose their arms, and send the largest values that the daemon accepts. CPPQ takes no
reports, so it is not here. A cleverer strategy than these may do more.
"""

import numpy as np

from benchmarks.policies import CUSTOMERS, heading, parser, row
from benchmarks.pooled_runs import Trial, population_of, repeat
from veilprice.protocol.values import UNIT, bound
from veilprice_aggregator.simulation.markets import MARKETS

SHARES = (0.01, 0.05)
SELLERS = {
    "LPPQ": ("lppq", {}),
    "LPPQ, clip_reports = true": ("lppq", {"lppq": {"clip_reports": True}}),
    "pooled": ("pooled", {}),
    "pooled, max_move_percent = 1": ("pooled", {"pooled": {"max_move_percent": 1}}),
}


def slope(policy):
    """Sales in the dearer arms, and none in the cheaper: customers seem not to mind the price."""
    prices = policy.offer().prices.mean(1)
    claims = np.sign(np.round(prices - prices.mean(), 9))
    return volume(policy) * (claims if claims.any() else 1)


def volume(policy):
    """Sales in every arm: the price seems low. Most cells' weights say whether a sale raises v."""
    return np.where(np.sign(policy.offer().weights).mean(1) >= 0, 1.0, -1.0)


def informed(policy):
    """Each arm's effect on the pooled policy's mean log margin, by its own belief: more than a real liar knows."""
    posterior = policy._state.posterior
    surface, model = posterior.mode, posterior.mode.model
    _, jacobian = policy._likelihood.predict(surface, policy._state.arms)
    return jacobian[:, 0] @ posterior.covariance[:, model.margin] @ (surface.shares @ model.terms.values)


STRATEGIES = {"lppq": (slope, volume), "pooled": (slope, volume, informed)}
"""Each gives a number for each arm: the sign of the v that should raise prices, times how much the arm is worth."""


def liar(strategy, direction, share, epsilon, rng):
    """Replaces this share of reports, to push prices up (direction 1) or down (-1)."""

    def tamper(policy, arms, values):
        false, pushes = rng.random(len(arms)) < share, direction * strategy(policy)
        arms[false] = rng.choice(len(pushes), false.sum(), p=np.abs(pushes) / np.abs(pushes).sum())
        values[false] = np.sign(pushes)[arms[false], None] * bound(epsilon) / UNIT

    return tamper


def outcome(campaign, population, options, attack=None):
    """The customers' mean final price and the regret, each averaged over runs."""

    def run(rng):
        trial = Trial(campaign, rng)
        regret = trial.serve(population, CUSTOMERS, attack and liar(*attack, campaign.epsilon, rng))
        return trial.best_prices(population).mean(), regret

    return repeat(run, CUSTOMERS, options).mean(0)


def main():
    arguments = parser(__doc__, runs=20)
    arguments.add_argument("--epsilon", type=float, default=1.0)
    arguments.add_argument("--market", choices=MARKETS, default="skewed")
    options = arguments.parse_args()
    market = MARKETS[options.market]
    population = population_of(market.campaign(), market, options)
    columns = "policy", "false reports", "price pushed down", "price pushed up", "worst regret, %", "honest regret, %"
    heading(f"The market {options.market} at ε = {options.epsilon:g}, under the strongest strategy", *columns)
    for name, (policy, settings) in SELLERS.items():
        campaign = market.campaign(policy, options.epsilon, **settings)
        price, regret = outcome(campaign, population, options)
        for share in SHARES:
            attacks = [(strategy, direction, share) for strategy in STRATEGIES[policy] for direction in (-1, 1)]
            prices, regrets = np.transpose([outcome(campaign, population, options, attack) for attack in attacks])
            moves = (f"{moved / price - 1:+.0%}" for moved in (prices.min(), prices.max()))
            row(name, f"{share:.0%}", *moves, f"{regrets.max():.1f}", f"{regret:.1f}")


if __name__ == "__main__":
    main()
