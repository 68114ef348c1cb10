"""A block of draws for one unit: their weights, and sums for derivatives and moments.

A draw moves the log rates from the peak's by ``move``. Its weight is the ratio of the
integrand to the proposal, over that ratio at the peak. Draws sit in the innermost loops.
"""

import math
from collections import namedtuple

import numpy as np

from pymc_simest.kernels import special
from pymc_simest.kernels.jit import allocating, reduction, routine, select, zeros
from pymc_simest.kernels.poisson.error_mode import MOST_LOG_RATE
from pymc_simest.kernels.poisson.proposal import Steps

BLOCK = 128

Lanes = namedtuple(
    "Lanes",
    "g g_skew jacobian_skew r growth uniform "
    "weight log_weight jacobian excess tangent factor first second third",
)
"""One thread's scratch space, with a column for each draw. Row -1 of ``g`` is the effect's.

``g_skew`` and ``jacobian_skew`` are the derivatives of g and of log g' in the skew; ``growth``
is exp(move) - 1; ``excess`` and ``tangent`` sum rate * growth and rate * move over periods;
``factor`` is one over the change in a gamma effect's conditional mean.
"""

# Far out, a bent draw has slope 1 + _BEND on the left and 1 - _BEND on the right.
_BEND = 0.6
_FOLD = 256  # periods over which a product of slopes cannot underflow


@allocating
def new_lanes(size: int) -> Lanes:
    """Allocate scratch space for ``size`` periods."""
    m, v = zeros((6, size + 1, BLOCK + 8)), zeros((9, BLOCK + 8))
    return Lanes(
        m[0], m[1], m[2], m[3], m[4], m[5], v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8]
    )


@routine
def _draw(lanes: Lanes, steps: Steps, row: int, coordinate: int, size: int) -> None:
    """Turn one coordinate's uniforms into ``g[row]``: normals, mapped by a hyperbola.

    Near zero the map is z - skew (z^2 - 1) / 6 + shift. With no coordinate, g is zero.
    """
    g, g_skew, jacobian_skew = lanes.g[row], lanes.g_skew[row], lanes.jacobian_skew[row]
    if coordinate < 0:
        for r in range(size):
            g[r] = g_skew[r] = jacobian_skew[r] = 0.0
        return
    uniform, z, root = lanes.uniform[coordinate], lanes.first, lanes.second
    skew, shift = steps.skew[row], steps.shift[row]
    for r in range(size):
        z[r] = special.tail_log(uniform[r])
    for r in range(size):
        z[r] = special.normal_quantile(uniform[r], z[r])
    for r in range(size):
        root[r] = math.sqrt(1.0 + (skew / (3 * _BEND) * z[r]) ** 2)
    for r in range(size):
        q, lean = root[r], root[r] - skew / 3 * z[r]
        shared = 1.0 / (q * q * (1.0 + q) * lean)  # one division serves all three
        square = z[r] * z[r] * (1 / 3) * (shared * q * lean)
        g_skew[r] = 1 / 6 - square
        jacobian_skew[r] = z[r] * (-1 / 3) * shared * (1.0 + q)
        g[r] = z[r] + shift + skew * (1 / 6 - square * q)
        root[r] = lean * lean * shared * q * (1.0 + q)
    jacobian, log_weight = lanes.jacobian, lanes.log_weight
    for r in range(size):
        jacobian[r] *= root[r]
        log_weight[r] += 0.5 * (z[r] * z[r] - g[r] * g[r])


@routine
def _fold_jacobian(lanes: Lanes, size: int) -> None:
    jacobian, log_weight = lanes.jacobian, lanes.log_weight
    for r in range(size):
        log_weight[r] += special.log(jacobian[r])
        jacobian[r] = 1.0


@routine
def forward(
    lanes: Lanes,
    steps: Steps,
    count: np.ndarray,
    n: int,
    size: int,
    effect: bool,
    errors: bool,
    fitted: bool,
    spread: float,
) -> float:
    """Fill ``log_weight`` from ``uniform``, and return its maximum.

    ``effect`` and ``errors`` say which terms are drawn. A ``fitted`` proposal has absorbed the
    Poisson terms' first two orders.
    """
    log_weight, excess, tangent, move = lanes.log_weight, lanes.excess, lanes.tangent, lanes.first
    for r in range(size):
        log_weight[r], excess[r], tangent[r], lanes.jacobian[r] = 0.0, 0.0, 0.0, 1.0
    _draw(lanes, steps, -1, 0 if effect else -1, size)
    g_u = lanes.g[-1]
    for t in range(n):
        _draw(lanes, steps, t, t + effect if errors else -1, size)
        rate, load, slope, sd = steps.rate[t], steps.load[t], steps.slope[t], steps.sd[t]
        linear, half = (rate, 0.5 * rate) if fitted else (count[t], 0.0)
        g, now, before, growth = lanes.g[t], lanes.r[t], lanes.r[t - 1], lanes.growth[t]
        for r in range(size):  # row -1 of `r` stays zero
            now[r] = slope * before[r] + sd * g[r]
            move[r] = load * g_u[r] + now[r]
        for r in range(size):
            growth[r] = special.exp(special.clamp(move[r], -700.0, MOST_LOG_RATE)) - 1.0
        for r in range(size):
            excess[r] += rate * growth[r]
            tangent[r] += rate * move[r]
            log_weight[r] += move[r] * (linear + half * move[r])
        if t % _FOLD == _FOLD - 1:
            _fold_jacobian(lanes, size)
    _fold_jacobian(lanes, size)
    factor, loss, absorbed = lanes.factor, lanes.third, 0.5 * spread if fitted else 0.0
    if spread > 0.0:
        for r in range(size):  # loss = log1p(spread * excess) / spread
            factor[r] = special.clamp(1.0 + spread * excess[r], 1e-300, 1e300)
            ratio = special.log(factor[r]) / (factor[r] - 1.0)
            loss[r] = excess[r] * select(factor[r] == 1.0, 1.0, ratio)
        for r in range(size):
            log_weight[r] -= loss[r] + absorbed * tangent[r] * tangent[r]
    else:
        for r in range(size):
            log_weight[r] -= excess[r]
            factor[r], loss[r] = 1.0, excess[r]
    top = -math.inf
    for r in range(size):
        top = select(log_weight[r] > top, log_weight[r], top)
    return top


@reduction
def _pull_back_step(
    lanes: Lanes, d: Steps, row: int, d_r: np.ndarray, sd: float, size: int
) -> None:
    g, g_skew, jacobian_skew = lanes.g[row], lanes.g_skew[row], lanes.jacobian_skew[row]
    weight, d_shift, d_skew = lanes.weight, 0.0, 0.0
    for r in range(size):
        d_g = sd * d_r[r] - weight[r] * g[r]
        d_shift += d_g
        d_skew += d_g * g_skew[r] + weight[r] * jacobian_skew[r]
    d.shift[row] += d_shift
    d.skew[row] += d_skew


@reduction
def reverse(
    lanes: Lanes,
    steps: Steps,
    d: Steps,
    count: np.ndarray,
    n: int,
    size: int,
    fitted: bool,
    spread: float,
) -> float:
    """Add the weighted derivatives of the log-weights to ``d``; return that in the spread."""
    weight, tangent, g_u = lanes.weight, lanes.tangent, lanes.g[-1]
    d_excess, d_tangent, d_r, d_g_u = lanes.jacobian, lanes.log_weight, lanes.first, lanes.second
    on, d_spread, d_move = 1.0 if fitted else 0.0, 0.0, lanes.third
    if spread > 0.0:
        for r in range(size):
            excess, x = lanes.excess[r], spread * lanes.excess[r]
            small = select(abs(x) < 1e-4, excess, 0.0)
            series = small * small * (0.5 - spread * small * (2 / 3 - 0.75 * spread * small))
            direct = (lanes.third[r] - excess / lanes.factor[r]) / spread
            slope = select(abs(x) < 1e-4, series, direct) - 0.5 * on * tangent[r] * tangent[r]
            d_spread += select(weight[r] > 0.0, weight[r] * slope, 0.0)
    for r in range(size):
        d_excess[r] = -weight[r] / lanes.factor[r]
        d_tangent[r] = -on * spread * weight[r] * tangent[r]
        d_r[r] = d_g_u[r] = 0.0
    carried = 0.0
    for t in range(n - 1, -1, -1):
        rate, load = steps.rate[t], steps.load[t]
        linear, quadratic = (rate, rate) if fitted else (count[t], 0.0)
        g, now, before, growth = lanes.g[t], lanes.r[t], lanes.r[t - 1], lanes.growth[t]
        d_rate, d_load, d_slope, d_sd = 0.0, 0.0, 0.0, 0.0
        for r in range(size):
            move = load * g_u[r] + now[r]
            d_rate += d_excess[r] * growth[r] + move * (
                d_tangent[r] + on * weight[r] * (1.0 + 0.5 * move)
            )
            d_move[r] = weight[r] * (linear + quadratic * move) + rate * (
                d_excess[r] * (growth[r] + 1.0) + d_tangent[r]
            )
        for r in range(size):
            d_load += d_move[r] * g_u[r]
            d_g_u[r] += d_move[r] * load
            d_r[r] = d_move[r] + carried * d_r[r]
            d_slope += d_r[r] * before[r]
            d_sd += d_r[r] * g[r]
        d.rate[t] += d_rate
        d.load[t] += d_load
        d.slope[t] += d_slope
        d.sd[t] += d_sd
        _pull_back_step(lanes, d, t, d_r, steps.sd[t], size)
        carried = steps.slope[t]
    _pull_back_step(lanes, d, -1, d_g_u, 1.0, size)
    return d_spread


@reduction
def _add_powers(
    sums: np.ndarray, column: int, weight: np.ndarray, x: np.ndarray, size: int
) -> None:
    first, second = 0.0, 0.0
    for r in range(size):
        first += weight[r] * x[r]
        second += weight[r] * x[r] * x[r]
    sums[0, column] += first
    sums[1, column] += second


@routine
def add_moments(
    sums: np.ndarray, lanes: Lanes, steps: Steps, n: int, size: int, sd_u: float
) -> None:
    """Add weighted powers of the moves in each e[t], then in u and exp(u), to rows 0 and 1."""
    x, g_u = lanes.first, lanes.g[-1]
    for t in range(n):
        for r in range(size):
            x[r] = (steps.load[t] - sd_u) * g_u[r] + lanes.r[t, r]
        _add_powers(sums, t, lanes.weight, x, size)
    for r in range(size):
        x[r] = sd_u * g_u[r] - special.log(lanes.factor[r])
    _add_powers(sums, -2, lanes.weight, x, size)
    for r in range(size):
        x[r] = special.exp(special.clamp(x[r], -700.0, MOST_LOG_RATE)) - 1.0
    _add_powers(sums, -1, lanes.weight, x, size)
