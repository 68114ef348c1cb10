"""Fit the approximations behind ``special.py`` and write them to ``coefficients.py``.

Run ``python examples/benchmarks/fit_coefficients.py``; it needs mpmath.
"""

from collections.abc import Callable
from pathlib import Path

import mpmath as mp

NODES = 240
ROUNDS = 24


def fit(
    target: Callable[[mp.mpf], mp.mpf], nodes: list[mp.mpf], degrees: tuple[int, int]
) -> tuple[list[float], list[float], float]:
    """Return a near-minimax numerator and denominator, and their largest relative error.

    Each round solves the linearised least-squares problem, divided by the last denominator,
    and then moves weight to the nodes with the largest errors (Lawson's iteration).
    """
    n_top, n_bottom = degrees[0] + 1, degrees[1]
    values = [target(x) for x in nodes]
    weights = bottoms = [mp.mpf(1)] * len(nodes)
    for round_ in range(ROUNDS):
        rows, right = [], []
        for x, value, weight, last in zip(nodes, values, weights, bottoms, strict=True):
            factor = mp.sqrt(weight) / (value * last)
            rows.append(
                [factor * x**k for k in range(n_top)]
                + [-factor * value * x ** (k + 1) for k in range(n_bottom)]
            )
            right.append(factor * value)
        solution = list(mp.lu_solve(mp.matrix(rows), mp.matrix(right)))
        top, bottom = solution[:n_top], [mp.mpf(1), *solution[n_top:]]
        bottoms = [mp.polyval(bottom[::-1], x) for x in nodes]
        errors = [
            abs(mp.polyval(top[::-1], x) / (last * value) - 1)
            for x, value, last in zip(nodes, values, bottoms, strict=True)
        ]
        if round_ >= 5:
            weights = [w * e / max(errors) for w, e in zip(weights, errors, strict=True)]
    return [float(c) for c in top], [float(c) for c in bottom], float(max(errors))


def chebyshev(low: float, high: float) -> list[mp.mpf]:
    """Return nodes that crowd towards both ends of the interval."""
    return [low + (high - low) * (1 - mp.cos(mp.pi * (k + 0.5) / NODES)) / 2 for k in range(NODES)]


def quantile_gap(t: mp.mpf) -> mp.mpf:
    """Return t - x, where Phi(-x) = exp(-t^2 / 2)."""
    return t - mp.findroot(lambda x: mp.log(mp.ncdf(-x)) + t * t / 2, t - 1 / t)


def main() -> None:
    """Write ``coefficients.py`` among the kernels."""
    mp.mp.dps = 120
    problems = {
        "EXP": ("exp(x), |x| <= log(2) / 2", mp.exp, chebyshev(-0.3466, 0.3466), (10, 0)),
        "LOG": (
            "2 atanh(s) / s in x = s^2, |s| <= 0.1716",
            lambda x: 2 * mp.atanh(mp.sqrt(x)) / mp.sqrt(x),
            chebyshev(0, 0.02944),
            (6, 0),
        ),
        "SINE": (
            "sin(pi s) / s in x = s^2, |s| <= 1/2",
            lambda x: mp.sinpi(mp.sqrt(x)) / mp.sqrt(x),
            chebyshev(0, 0.25),
            (7, 0),
        ),
        "MILLS": (
            "Phi(-x) / phi(x), 0 <= x <= 40",
            lambda x: mp.ncdf(-x) / mp.npdf(x),
            [mp.expm1(s) for s in chebyshev(0, mp.log(41))],
            (8, 9),
        ),
        "QUANTILE": (
            "x + Phi^-1(exp(-x^2 / 2)), 1.177 <= x <= 38",
            quantile_gap,
            [mp.exp(s) for s in chebyshev(mp.log(1.177), mp.log(38))],
            (10, 10),
        ),
    }
    lines = ['"""Written by ``fit_coefficients.py``. Coefficients run from the constant up."""']
    for name, (meaning, target, nodes, degrees) in problems.items():
        top, bottom, error = fit(target, nodes, degrees)
        lines += ["", f"# {meaning}; relative error {error:.0e} before rounding"]
        parts = {f"{name}_TOP": top, f"{name}_BOTTOM": bottom} if degrees[1] else {name: top}
        for label, coefficients in parts.items():
            lines += [f"{label} = (", *(f"    {c!r}," for c in coefficients), ")"]
    (Path(__file__).parents[2] / "pymc_simest/kernels/coefficients.py").write_text(
        "\n".join(lines) + "\n"
    )


if __name__ == "__main__":
    main()
