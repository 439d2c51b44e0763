"""Writes mixed_poisson.json: log probabilities by mpmath, from the mixing densities themselves.

`GRID` lists parameter values by family. The first of each is typical and well identified; the
rest have large means or lie near an edge of the domain.
"""

import json
from pathlib import Path

import mpmath as mp

GRID = {
    "poisson_beta": [
        (2, 3, 12), (1e-3, 2, 5), (2, 1e-3, 40), (0.01, 0.02, 300), (3, 2, 1e5), (2e3, 5e3, 30),
        (2, 1e6, 1e7), (1.5, 0.5, 1e-4), (1e-12, 2, 5), (2, 1e-12, 55),
    ],
    "poisson_pareto": [
        (3, 8), (0.01, 1), (0.5, 1e-6), (3, 1e-5), (1.5, 1e6), (1e6, 3e6), (40, 300), (1e-12, 3),
    ],
    "poisson_inverse_gamma": [
        (4, 12), (0.01, 1), (3, 1e-6), (0.7, 1e-3), (2.5, 1e6), (1e6, 5e6), (300, 2), (1e-12, 3),
    ],
    "poisson_truncated_normal": [
        (4, 3), (-50, 2), (-1e4, 300), (1e5, 30), (5, 1e-3), (0, 1e5), (0, 1e-5), (200, 50),
    ],
    "poisson_truncated_gamma": [
        (2, 6, 14), (1e-3, 2, 5), (500, 1, 20), (2, 1e6, 10), (3, 2, 1e6), (4, 1e4, 5e4),
        (2, 1, 1e-4), (0.5, 1e-4, 3), (1e-12, 2, 5),
    ],
    "sichel": [
        (-0.7, 1, 5), (2, 1e-6, 1e-6), (-3, 1e-6, 1e6), (0, 1e-5, 1), (1, 1e6, 7), (-200, 3, 500),
        (200, 3, 0.1), (0.5, 2, 1e5), (1, 1, 1e-5),
    ],
    "poisson_weibull(1)": [(4,), (1e5,)],
    "poisson_weibull(3)": [(6,), (1e-5,), (1e5,)],
    "poisson_weibull(12)": [(20,), (0.01,), (1e4,)],
    "poisson_transformed_gamma(2)": [(1.5, 5), (1e-3, 5), (1e5, 0.1), (2, 1e5), (0.3, 1e-5)],
    "poisson_transformed_beta(2)": [
        (1.5, 2.5, 8), (1e-3, 2, 5), (2, 0.01, 5), (0.01, 0.01, 1e3), (1e4, 2e4, 9), (2, 3, 1e6),
        (2, 1, 1e-5), (1e5, 2, 0.01), (1e-12, 1e-10, 4),
    ],
    "poisson_burr(2)": [(2, 6), (0.01, 1), (1e6, 4e3), (1.2, 1e5), (3, 1e-5)],
    "poisson_burr(7)": [(1, 20), (0.05, 1e-3), (0.3, 1e4)],
    "poisson_loglogistic(1)": [(3,), (1e-6,), (1e6,)],
    "poisson_loglogistic(3)": [(4,), (1e-5,), (1e5,)],
}  # fmt: skip
CELLS = (0, 1, 2, 7, 30, 200, 3000, 100_000, 10**7, 2**44)


def log_density(name, theta):
    """log u(x) up to a constant, as a function of x and upper − x, and the upper end."""
    kind, _, power = name.removeprefix("poisson_").rstrip(")").partition("(")
    c, theta = int(power or 1), [mp.mpf(value) for value in theta]

    def gamma(shape, scale):
        return lambda x, _: (shape * c - 1) * mp.log(x) - (x / scale) ** c

    def beta_prime(a, b, scale):
        return lambda x, _: (a * c - 1) * mp.log(x) - (a + b) * mp.log(1 + (x / scale) ** c)

    makers = {
        "beta": lambda a, b, s: lambda x, rest: (a - 1) * mp.log(x) + (b - 1) * mp.log(rest),
        "pareto": lambda shape, s: beta_prime(1, shape, s),
        "inverse_gamma": lambda shape, s: lambda x, _: -(shape + 1) * mp.log(x) - s / x,
        "truncated_normal": lambda mu, sigma: lambda x, _: -(((x - mu) / sigma) ** 2) / 2,
        "truncated_gamma": lambda shape, s, upper: gamma(shape, s),
        "sichel": lambda p, w, s: lambda x, _: (p - 1) * mp.log(x) - w * (x / s + s / x) / 2,
        "weibull": lambda s: gamma(1, s),
        "transformed_gamma": gamma,
        "transformed_beta": beta_prime,
        "burr": lambda shape, s: beta_prime(1, shape, s),
        "loglogistic": lambda s: beta_prime(1, 1, s),
    }
    return makers[kind](*theta), theta[-1] if kind in ("beta", "truncated_gamma") else None


def log_integral(f):
    """log ∫ exp f over the line, for unimodal f: the trapezoid rule after t = mode + w sinh v."""
    mode, step = mp.mpf(0), mp.mpf(32)
    for _ in range(45):
        mode += step if f(mode + 1e-14) > f(mode) else -step
        step /= 2
    top, width = f(mode), mp.mpf(1)
    while max(f(mode + width), f(mode - width)) < top - 4:
        width /= 2

    def outwards(first, stride):
        total, v = mp.mpf(0), mp.mpf(first)
        while (fall := f(mode + width * mp.sinh(v)) - top) > -90:
            total, v = total + mp.exp(fall) * mp.cosh(v), v + stride
        return total

    h = mp.mpf(1) / 4
    total = h * (outwards(0, h) + outwards(-h, -h))
    while True:
        finer = (total + h * (outwards(h / 2, h) + outwards(-h / 2, -h))) / 2
        if abs(finer / total - 1) < 1e-15:
            return top + mp.log(width * finer)
        total, h = finer, h / 2


def logpmf(name, theta, cells):
    with mp.workdps(60):
        log_u, upper = log_density(name, theta)

        def integrand(k, rate):
            def f(t):
                z = mp.exp(t)
                x, rest = (z, 1) if upper is None else (upper * z / (1 + z), upper / (1 + z))
                return log_u(x, rest) + (k + 1) * mp.log(x) + mp.log(rest) - rate * x

            return f

        total = log_integral(integrand(0, 0))
        return [float(log_integral(integrand(k, 1)) - total - mp.loggamma(k + 1)) for k in cells]


if __name__ == "__main__":
    lines = [
        json.dumps({"family": name, "theta": theta, "logpmf": logpmf(name, theta, CELLS)})
        for name, points in GRID.items()
        for theta in points
    ]
    Path(__file__).with_name("mixed_poisson.json").write_text("[\n" + ",\n".join(lines) + "\n]\n")
