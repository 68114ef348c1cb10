"""The GHK kernel's floating-point rate, beside the most that this core can do."""

import numba
from harness import median_seconds

from pymc_simest.kernels import coefficients as c
from pymc_simest.kernels.jit import routine
from pymc_simest.kernels.vectors import WIDTH, lane_sum, repeated

_ROUNDS, _CHAINS = 2_000_000, 6


@routine
def _multiply_and_add(x):
    """Run independent chains of fused multiply-adds, so that none waits for another."""
    a, b, c, d = repeated(x), repeated(2 * x), repeated(3 * x), repeated(4 * x)
    e, f = repeated(5 * x), repeated(6 * x)
    for _ in range(_ROUNDS):
        a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
    return lane_sum(a + b + c + d + e + f)


def peak_rate() -> float:
    """Return the operations a second, if all are fused multiply-adds on full vectors."""
    compiled = numba.njit(lambda x: _multiply_and_add(x))
    return 2 * _ROUNDS * _CHAINS * WIDTH / median_seconds(lambda: compiled(0.5), 21)


def operations_per_draw(d: int) -> int:
    """Count the additions, multiplications, divisions and roots in a draw with its gradient."""

    def of(*polynomials):
        return sum(2 * (len(x) - 1) for x in polynomials)

    exp = of(c.EXP) + 7
    probability = (exp + 3) + (of(c.MILLS_TOP, c.MILLS_BOTTOM) + 3) + 3  # density, CDF, weight
    quantile = (of(c.LOG) + 10) + (of(c.QUANTILE_TOP, c.QUANTILE_BOTTOM) + 3)
    draw = 13 + quantile + (exp + 4) + 2  # the uniform, its quantile, and that one's slope
    # The first step's probability is the same for all draws, and the last step draws nothing.
    return (d - 1) * (probability + draw) + 3 * d * (d - 1) + 4 * d
