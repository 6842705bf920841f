"""Algorithm LPPQ of Chen, Miao and Wang, line by line in plain Python. It shares no code with the product.

Two corrections: the five prices ascend, and a cell stops narrowing once its prices are one step apart.
"""

import math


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
