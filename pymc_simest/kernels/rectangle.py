"""A normal rectangle probability made ready for GHK: order, factor and tilt, and the way back.

With X = L z, the event lower < X < upper is rescaled so that L has a unit diagonal. Step k
then bounds z_k by its limits less sum_j<k factor[k, j] z_j.
"""

import math
from collections import namedtuple

import numpy as np

from pymc_simest.kernels.jit import allocating, integers, routine, select, stage, zeros
from pymc_simest.kernels.special import CDF_RANGE, log_normal_interval, normal_cdf, normal_pdf

Rectangle = namedtuple(
    "Rectangle",
    "lower upper cov order scale factor low high tilt"
    " d_low d_high d_factor d_lower d_upper d_cov vectors matrices floor",
)
"""One thread's scratch space; a problem of dimension d uses the leading d entries.

The caller fills ``lower``, ``upper`` and ``cov`` and reads ``d_lower``, ``d_upper`` and
``d_cov``. The other fields are in the order of integration. Where ``floor`` is not -1, it names an
earlier step, whose variable is added to the lower limit; the event is then no longer a rectangle.

``factorise`` and ``pull_back`` also take a rectangle whose floats are vectors.
"""

# Plain GHK's weights degenerate in rare events, so those below this rough probability are tilted.
TILT_BELOW = math.exp(-10.0)
# Rounded to a grid, the tilt is locally constant, and so drops out of the exact gradient.
TILT_GRID = 0.125
# Moves ties in the order off symmetric points such as mu = 0, where searches start.
TIE_BREAK = 2.0**-10


@allocating
def new_rectangle(size: int) -> Rectangle:
    """Allocate scratch space for up to ``size`` dimensions."""
    v, m, floor = zeros((16, size)), zeros((7, size, size)), integers(size)
    for k in range(size):
        floor[k] = -1
    return Rectangle(
        v[0], v[1], m[0], integers(size), v[2], m[1], v[3], v[4], v[5],
        v[6], v[7], m[2], v[8], v[9], m[3], v[10:], m[4:], floor,
    )  # fmt: skip


@routine
def cholesky(matrix: np.ndarray, d: int) -> bool:
    """Overwrite the lower triangle with its factor; say whether it was positive definite."""
    valid = True
    for k in range(d):
        for i in range(k, d):
            rest = matrix[i, k]
            for j in range(k):
                rest -= matrix[i, j] * matrix[k, j]
            if i > k:
                matrix[i, k] = rest / matrix[k, k]
            else:
                valid &= (1e-15 * matrix[k, k] < rest) & (rest < math.inf)
                matrix[k, k] = math.sqrt(rest)
    return valid


@routine
def solve_lower(chol: np.ndarray, x: np.ndarray, d: int) -> None:
    """Overwrite x with L^-1 x."""
    for k in range(d):
        total = x[k]
        for j in range(k):
            total -= chol[k, j] * x[j]
        x[k] = total / chol[k, k]


@routine
def solve(chol: np.ndarray, x: np.ndarray, d: int) -> None:
    """Overwrite x with (L L')^-1 x."""
    solve_lower(chol, x, d)
    for k in range(d - 1, -1, -1):
        for i in range(k + 1, d):
            x[k] -= chol[i, k] * x[i]
        x[k] /= chol[k, k]


@routine
def _truncated_mean(low: float, high: float) -> tuple[float, float]:
    """Return the probability of an interval under a standard normal, and its mean there."""
    if low == -math.inf and high > -CDF_RANGE:  # the usual case needs no logarithms
        density = normal_pdf(min(high, CDF_RANGE))
        p = normal_cdf(min(high, CDF_RANGE), density)
        return p, -density / p
    log_p, at_low, at_high = log_normal_interval(low, high)
    return math.exp(log_p), at_low - at_high


@routine
def choose_order(box: Rectangle, d: int) -> float:
    """Put the tightest limit first at each step (Genz's rule); return a rough probability."""
    order, chol = box.order, box.matrices[0]
    mean, variance = box.vectors[0], box.vectors[1]
    for i in range(d):
        order[i], mean[i], variance[i] = i, 0.0, box.cov[i, i]
    total, inverses = 1.0, box.vectors[2]
    for k in range(d):
        best, least = k, math.inf
        for place in range(k, d):
            i = order[place]
            inverses[i] = inverse = 1.0 / math.sqrt(variance[i])
            low, high = (box.lower[i] - mean[i]) * inverse, (box.upper[i] - mean[i]) * inverse
            # The one-sided limit that leaves about as much probability, which saves the CDF.
            room = min(high, -low)
            if high - low < 2.0:
                room -= 0.5 * math.sqrt(2.0 / (high - low) - 1.0)
            room += i * TIE_BREAK
            best, least = place if room < least else best, select(room < least, room, least)
        order[k], order[best] = order[best], order[k]
        i = order[k]
        inverse = inverses[i]
        p, centre = _truncated_mean(
            (box.lower[i] - mean[i]) * inverse, (box.upper[i] - mean[i]) * inverse
        )
        total *= p
        for place in range(k + 1, d):
            other = order[place]
            entry = box.cov[other, i]
            for j in range(k):
                entry -= chol[other, j] * chol[i, j]
            chol[other, k] = entry = entry * inverse
            mean[other] += entry * centre
            variance[other] -= entry * entry
    return total


@routine
def factorise(box: Rectangle, d: int) -> bool:
    """Fill ``scale``, ``factor``, ``low`` and ``high``; say whether ``cov`` was valid."""
    order, factor = box.order, box.factor
    for k in range(d):
        for j in range(k + 1):
            factor[k, j] = box.cov[order[k], order[j]]
    valid = cholesky(factor, d)
    for k in range(d):
        box.scale[k] = factor[k, k]
        inverse = 1.0 / factor[k, k]
        box.low[k], box.high[k] = box.lower[order[k]] * inverse, box.upper[order[k]] * inverse
        for j in range(k):
            factor[k, j] *= inverse
        factor[k, k] /= factor[k, k]
    return valid


@stage
def minimax_tilt(box: Rectangle, d: int, tolerance: float) -> bool:
    """Set ``tilt`` to the means of Botev's (2017) proposal; say whether they were found.

    With A = factor and m(s) the truncated means once the limits move down by s, the saddle
    point solves s = (AA' - I) m(s), and the tilt is (A' - I) m. ``vectors[1]`` keeps m.
    """
    factor, gram, system = box.factor, box.matrices[0], box.matrices[1]
    shift, mean, root = box.vectors[0], box.vectors[1], box.vectors[2]
    residual, step = box.vectors[3], box.vectors[4]
    for k in range(d):
        shift[k] = 0.0
        for j in range(k + 1):
            total = -1.0 if j == k else 0.0
            for i in range(j + 1):
                total += factor[k, i] * factor[j, i]
            gram[k, j] = gram[j, k] = total
    for _ in range(60):
        for k in range(d):
            low, high = box.low[k] - shift[k], box.high[k] - shift[k]
            _, at_low, at_high = log_normal_interval(low, high)
            mean[k] = at_low - at_high
            lost = 0.0  # one less the truncated variance
            if at_low > 0.0:
                lost += at_low * (mean[k] - low)
            if at_high > 0.0:
                lost += at_high * (high - mean[k])
            root[k] = math.sqrt(min(max(lost, 0.0), 1.0))
        largest = 0.0
        for k in range(d):
            residual[k] = -shift[k]
            for j in range(d):
                residual[k] += gram[k, j] * mean[j]
                system[k, j] = root[k] * gram[k, j] * root[j]
            system[k, k] += 1.0
            largest += abs(residual[k]) / (1.0 + 1e-6 * abs(shift[k]) * 1e-3 / tolerance)
        if largest < tolerance:
            for k in range(d):
                total = 0.0
                for i in range(k + 1, d):
                    total += factor[i, k] * mean[i]
                box.tilt[k] = total
            return True
        if not cholesky(system, d):
            return False
        for k in range(d):
            step[k] = root[k] * residual[k]
        solve(system, step, d)
        for k in range(d):
            shift[k] += residual[k]
            for j in range(d):
                shift[k] -= gram[k, j] * root[j] * step[j]
    return False


@routine
def plan(box: Rectangle, d: int, adaptive: bool) -> None:
    """Set ``order`` and ``tilt``. Any choice keeps GHK unbiased; a good one lowers its variance."""
    for k in range(d):
        box.order[k], box.tilt[k] = k, 0.0
    rare = adaptive and d > 1 and choose_order(box, d) < TILT_BELOW
    if rare and factorise(box, d) and minimax_tilt(box, d, 1e-3):
        for k in range(d):
            box.tilt[k] = TILT_GRID * np.rint(box.tilt[k] / TILT_GRID)


@routine
def rescale_sums(box: Rectangle, d: int, by: float) -> None:
    """Multiply ``d_low``, ``d_high`` and ``d_factor``; 0 clears them whatever they held."""
    for k in range(d):
        box.d_low[k] = select(by > 0.0, box.d_low[k] * by, 0.0)
        box.d_high[k] = select(by > 0.0, box.d_high[k] * by, 0.0)
        for j in range(k + 1):
            box.d_factor[k, j] = select(by > 0.0, box.d_factor[k, j] * by, 0.0)


@routine
def pull_back(box: Rectangle, d: int) -> None:
    """Turn ``d_low``, ``d_high`` and ``d_factor`` into ``d_lower``, ``d_upper`` and ``d_cov``.

    The diagonal of ``d_factor`` holds any direct derivatives in the logarithms of ``scale``.
    """
    order, chol, d_chol = box.order, box.matrices[0], box.d_factor
    for k in range(d):
        inverse = 1.0 / box.scale[k]
        box.d_lower[order[k]] = box.d_low[k] * inverse
        box.d_upper[order[k]] = box.d_high[k] * inverse
        total = select(box.low[k] > -math.inf, box.d_low[k] * box.low[k], 0.0) - d_chol[k, k]
        total += select(box.high[k] < math.inf, box.d_high[k] * box.high[k], 0.0)
        for j in range(k):
            total += d_chol[k, j] * box.factor[k, j]
            d_chol[k, j] *= inverse
            chol[k, j] = box.factor[k, j] * box.scale[k]
        d_chol[k, k], chol[k, k] = -total * inverse, box.scale[k]
    pull_back_cholesky(box.d_cov, chol, d_chol, order, d)


@routine
def pull_back_cholesky(
    out: np.ndarray, chol: np.ndarray, d_chol: np.ndarray, order: np.ndarray, d: int
) -> None:
    """Reverse ``cholesky`` into ``out``, in the rows that ``order`` names; spend ``d_chol``.

    An off-diagonal derivative is shared between its two mirror entries.
    """
    for k in range(d - 1, -1, -1):
        for i in range(d - 1, k - 1, -1):
            d_rest = d_chol[i, k] / chol[k, k]
            if i > k:
                d_chol[k, k] -= d_rest * chol[i, k]
            out[order[i], order[k]] = out[order[k], order[i]] = 0.5 * d_rest
            if i == k:
                d_rest *= 0.5
            for j in range(k):
                d_chol[i, j] -= d_rest * chol[k, j]
                d_chol[k, j] -= d_rest * chol[i, j]
