"""The algorithms of Chen, Miao and Wang, line by line in plain Python. They share no code with the product.

The corrections are those of docs/paper.md: the five prices ascend, a cell stops narrowing once its prices are one step
apart, a tree's noise goes on the new partial sum, and each tree counts its own periods.
"""

import math
from functools import partial


def five(low, high):
    return [low, 3 / 4 * low + 1 / 4 * high, 1 / 2 * low + 1 / 2 * high, 1 / 4 * low + 3 / 4 * high, high]


class PaperLppq:
    def __init__(self, low, high, epsilon, cells, kappa1, kappa2, step=0.0):
        self.epsilon, self.J, self.kappa1, self.kappa2, self.step = epsilon, cells, kappa1, kappa2, step
        self.rho = [five(low, high) for _ in range(cells)]
        self.r = [[0.0] * 5 for _ in range(cells)]
        self.r_at_sigma = [[0.0] * 5 for _ in range(cells)]
        self.sigma = [0] * cells
        self.t = 0

    def period(self, k, z):
        """One pass of the loop over t, given the arm k_t and the noisy vector z_t."""
        self.t += 1
        h_d = 1 / self.J
        for j in range(self.J):
            self.r[j][k] += z[j]
            r = [self.r[j][i] - self.r_at_sigma[j][i] for i in range(5)]
            n = self.t - self.sigma[j]
            rho = self.rho[j]
            if n < self.kappa2 or (rho[4] - rho[0]) / 4 <= self.step:
                continue
            width = 3 * self.kappa1 / (self.epsilon * h_d * math.sqrt(n))
            if min(r[1] - r[0], r[2] - r[1]) / (5 * h_d * n) > width:
                self.rho[j] = five(rho[1], rho[4])
            elif min(r[2] - r[3], r[3] - r[4]) / (5 * h_d * n) > width:
                self.rho[j] = five(rho[0], rho[3])
            else:
                continue
            self.sigma[j] = self.t
            self.r_at_sigma[j] = list(self.r[j])


class PaperTree:
    def __init__(self, epsilon, horizon, laplace):
        """`laplace(scale, t)` is w_t."""
        self.L = math.floor(math.log2(horizon))
        self.epsilon_prime, self.laplace = epsilon / (self.L + 1), laplace
        self.alpha, self.alpha_hat = [0.0] * (self.L + 1), [0.0] * (self.L + 1)
        self.t = 0

    def aggregate(self, u):
        self.t += 1
        b = [self.t >> level & 1 for level in range(self.L + 1)]
        lowest = b.index(1)
        self.alpha[lowest] = sum(self.alpha[:lowest]) + u
        for level in range(lowest):
            self.alpha[level] = self.alpha_hat[level] = 0.0
        self.alpha_hat[lowest] = self.alpha[lowest] + self.laplace(2 / self.epsilon_prime, self.t)
        return sum(bit * alpha_hat for bit, alpha_hat in zip(b, self.alpha_hat, strict=True))


class PaperCppq:
    def __init__(self, low, high, epsilon, horizon, cells, c1, c1_prime, c2, laplace, step=0.0):
        """`laplace(k, kind, j, scale, t)` is w_t for a tree; kind 0 is revenue, and 1 is counts."""
        self.J, self.c1, self.c1_prime, self.c2, self.step = cells, c1, c1_prime, c2, step
        self.rho = [five(low, high) for _ in range(cells)]
        self.trees = {
            (k, kind, j): PaperTree(epsilon / 2, horizon, partial(laplace, k, kind, j))
            for k in range(5)
            for kind in range(2)
            for j in range(cells)
        }
        self.r, self.mu, self.r_at_sigma, self.mu_at_sigma = ([[0.0] * 5 for _ in range(cells)] for _ in range(4))

    def period(self, k, j_t, revenue):
        """One pass of the loop over t, given the arm k_t, the cell j_t and y_t p_t."""
        for j in range(self.J):
            self.r[j][k] = self.trees[k, 0, j].aggregate(revenue if j == j_t else 0.0)
            self.mu[j][k] = self.trees[k, 1, j].aggregate(1.0 if j == j_t else 0.0)
            r = [self.r[j][i] - self.r_at_sigma[j][i] for i in range(5)]
            mu = [self.mu[j][i] - self.mu_at_sigma[j][i] for i in range(5)]
            rho = self.rho[j]
            if (rho[4] - rho[0]) / 4 <= self.step:
                continue
            if self.descends(r, mu, 2, 1, 0):
                self.rho[j] = five(rho[1], rho[4])
            elif self.descends(r, mu, 2, 3, 4):
                self.rho[j] = five(rho[0], rho[3])
            else:
                continue
            self.r_at_sigma[j], self.mu_at_sigma[j] = list(self.r[j]), list(self.mu[j])

    def descends(self, r, mu, a, b, c):
        least = min(mu[a], mu[b], mu[c])
        if least < self.c2 or least <= 0:
            return False
        gap = min(r[a] / mu[a] - r[b] / mu[b], r[b] / mu[b] - r[c] / mu[c])
        return gap > 3 * self.c1 / math.sqrt(least) + 3 * self.c1_prime / least


def experiment(policy, epsilon, horizon, rng):
    """One run of the paper's experiment, with its constants and revenue divided by 3.7. Returns regret in percent.

    `rng` is a `random.Random`. An infinite ε is no privacy.
    """

    def laplace(scale):
        return scale * (rng.expovariate(1) - rng.expovariate(1)) if scale else 0.0

    log = math.log(horizon)
    side = math.ceil(math.sqrt(math.ceil((epsilon * horizon**0.5) ** 0.5 if policy == "lppq" else horizon ** (1 / 3))))
    cells, c1, c2 = side**2, 0.001 * math.sqrt(log), log**2 / epsilon
    if policy == "lppq":
        seller = PaperLppq(0.5, 4.5, epsilon, cells, c1, 0.1 * log, step=0.01)
    else:
        seller = PaperCppq(0.5, 4.5, epsilon, horizon, cells, c1, 0.01 * c2, c2, lambda *w: laplace(w[3]), step=0.01)
    earned = best = 0.0
    for t in range(horizon):
        x1, x2 = rng.random(), rng.random()
        j, k, level = int(x1 * side) * side + int(x2 * side), t % 5, 0.4 + 0.6 * x1 + 0.6 * x2
        p = seller.rho[j][k]
        revenue = p * (level - 0.2 * p + rng.uniform(-0.1, 0.1)) / 3.7
        if policy == "lppq":
            seller.period(k, [laplace(2 / epsilon) + (revenue if i == j else 0.0) for i in range(cells)])
        else:
            seller.period(k, j, revenue)
        earned, best = earned + p * (level - 0.2 * p), best + level**2 / 0.8
    return 100 * (1 - earned / best)
