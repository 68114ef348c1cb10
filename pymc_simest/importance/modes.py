"""The first importance function: a Student-t at each mode that a few searches find."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytensor
from pymc.initial_point import make_initial_point_fn
from scipy import special

from pymc_simest.adapter.flat import FlatModel
from pymc_simest.adapter.mode import Posterior, is_isolated
from pymc_simest.errors import FitError
from pymc_simest.importance.mirrors import Labellings, Mirrors
from pymc_simest.importance.mixture import Mixture, cholesky
from pymc_simest.optimize.search import Maximum

_NEGLIGIBLE = 9.0  # below the largest mode's log mass
_RANDOM_ITERATIONS = 150
_RUNAWAY = 8.0  # on a transformed scale, such as that of a logarithm


def _random_starts(flat: FlatModel, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield draws from the priors; or, if one is improper, points around the start."""
    if not count:
        return
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        draw = make_initial_point_fn(model=flat.model, default_strategy="prior")
    for _ in range(count):
        try:
            yield flat.from_point(draw(int(rng.integers(2**30))))
        except (NotImplementedError, ValueError):
            yield flat.start + 3 * rng.standard_normal(len(flat.start))


def at_modes(
    flat: FlatModel,
    labellings: Labellings,
    starts: Sequence[np.ndarray],
    n_starts: int,
    df: float,
    rng: Any,
    progressbar: bool,
) -> Mixture:
    """Return a component for each distinct mode, the most massive first."""
    try:
        posterior = Posterior(flat, None)
    except (NotImplementedError, pytensor.gradient.NullTypeGradError):  # the rounds must do it all
        return _guess(starts[0], np.ones(len(starts[0])), df)
    ends = [posterior.highest(start, progressbar) for start in starts]
    count = 0 if posterior.centring.users else max(n_starts - len(starts), 0)  # solving is dear
    for start in _random_starts(flat, count, rng):
        try:
            ends.append(posterior.climb(start, _RANDOM_ITERATIONS, progressbar))
        except (FitError, np.linalg.LinAlgError):
            continue
    peaks = []
    for end in (x for x in ends if is_isolated(x)):
        assert end.curvature is not None
        mass = posterior.objective(end.theta, end.theta)[0]
        cov = end.curvature.root @ end.curvature.root.T
        peaks.append((mass + np.log(np.diag(cholesky(cov))).sum(), end.theta, cov))
    peaks.sort(key=lambda x: -x[0])
    if peaks and len(labellings.maps) > 1:
        assert posterior.classes is not None
        centre = posterior.classes.ordered(peaks[0][1])
        scale = np.sqrt(np.diag(peaks[0][2]))
        turn = labellings.maps[labellings.nearest(peaks[0][1], centre, scale)]
        scale = np.sqrt(np.diag(turn @ peaks[0][2] @ turn.T))
        turns = (labellings.maps[labellings.nearest(x[1], centre, scale)] for x in peaks)
        peaks = [
            (x[0], turn @ x[1], turn @ x[2] @ turn.T) for x, turn in zip(peaks, turns, strict=True)
        ]
    mirrors = Mirrors(flat)
    modes: list[tuple[float, np.ndarray, np.ndarray]] = []
    for mass, theta, cov in peaks:
        signs = mirrors.signs(theta, peaks[0][1])
        theta, root = signs * theta, cholesky(cov * np.outer(signs, signs))
        if all(np.linalg.norm(np.linalg.solve(root, theta - x[1])) > 1 for x in modes):
            modes.append((mass, theta, root))
    if not modes:  # a kink, or a peak on the edge of the support
        end = max(
            ends, key=lambda x: np.nan_to_num(posterior.objective(x.theta, x.theta)[0], nan=-np.inf)
        )
        _refuse_unbounded(flat, end)
        return _guess(end.theta, np.where(end.steps > 0, 1e3 * end.steps, 1), df)
    masses, centres, roots = map(
        np.array, zip(*(x for x in modes if x[0] > modes[0][0] - _NEGLIGIBLE), strict=True)
    )
    shares = special.softmax(masses) + 0.1
    return Mixture(shares / shares.sum(), centres, roots, df)


def _refuse_unbounded(flat: FlatModel, end: Maximum) -> None:
    """Name the variables that a search has taken to the end of their range, without a peak."""
    if not (runaway := flat.transformed & (np.abs(end.theta - flat.start) > _RUNAWAY)).any():
        return
    names = flat.describe(flat.labels(runaway))
    raise FitError(
        f"The posterior density has no mode: it rises towards an end of the range of {names}. "
        "Use ps.sample. A centred hierarchy does that as its sd falls to 0, and can instead be "
        "written non-centred, as mean + sd * z with z standard normal."
    )


def _guess(theta: np.ndarray, scales: np.ndarray, df: float) -> Mixture:
    return Mixture(np.ones(1), theta[None], np.diag(scales)[None], df)
