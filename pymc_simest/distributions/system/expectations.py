"""A system's predictions, taken through all the equations that lead to an outcome.

Once it is known in which category or stretch each earlier outcome lies, the system is linear in its
errors, and that *branch* is a normal rectangle. The derivatives of its probability give the means
within it. Draws are needed only beyond two dimensions, or for a term that is not linear.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, product

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_simest.distributions.descriptions import Integration
from pymc_simest.distributions.parameters import Parameters
from pymc_simest.distributions.system.form import CATEGORICAL, Form, Path
from pymc_simest.interrupts import interruptible
from pymc_simest.kernels.system import INTERVAL, MOST_EXACT, system_kernel
from pymc_simest.simulators.settings import GHK

_DRAWS = 32


@dataclass(frozen=True)
class _Affine:
    """A ``level`` for each row, plus a ``loading``, (1 or N, E), times the errors."""

    level: np.ndarray
    loading: np.ndarray | None = None

    def times(self, factor: np.ndarray) -> "_Affine":
        if self.loading is None:
            return _Affine(self.level * factor)
        shared = np.ravel(factor)[:1] if np.ptp(factor) == 0 else factor
        return _Affine(self.level * factor, self.loading * shared[:, None])

    def plus(self, other: "_Affine") -> "_Affine":
        loadings = [x.loading for x in (self, other) if x.loading is not None]
        total = sum(loadings[1:], loadings[0]) if loadings else None
        return _Affine(self.level + other.level, total)


@dataclass(frozen=True)
class _Branch:
    """Some outcomes' ``values``, and the ``limits`` of the latent outcomes that lead to them.

    ``typical`` has a value that each outcome can take in this branch; steps are flat around it.
    """

    values: Mapping[int, _Affine] = field(default_factory=dict)
    typical: Mapping[int, np.ndarray] = field(default_factory=dict)
    limits: tuple[tuple[_Affine, np.ndarray, np.ndarray], ...] = ()


Measure = Callable[[_Branch], tuple[np.ndarray | float, Sequence[_Affine]]]
"""Gives a branch's weight in an average, and what is to be averaged."""


class Expectations:
    """Predictions for (N, E) rows at one value of the parameters. ``draws`` counts those used.

    Parameters
    ----------
    held : dict
        By equation, the value that later equations are to see in place of its outcome.
    shifts : dict
        By equation, what is added to its outcome before later equations see it.
    given : dict
        By equation, the code of a category to which all predictions are confined.
    """

    def __init__(
        self,
        form: Form,
        values: Parameters[np.ndarray],
        integration: Integration,
        held: Mapping[int, np.ndarray | float] | None = None,
        shifts: Mapping[int, float] | None = None,
        given: Mapping[int, int] | None = None,
    ) -> None:
        self.form, self.values, self.integration, self.draws = form, values, integration, 0
        self.n_rows, self.size = values.mu.shape
        self.held = {k: np.broadcast_to(x, self.n_rows) * 1.0 for k, x in (held or {}).items()}
        self.shifts, self.given = shifts or {}, given or {}
        self._lower, self._upper, self._present = (
            np.broadcast_to(x, values.mu.shape)
            for x in (values.lower, values.upper, values.present)
        )
        self._ones = np.ones(self.n_rows)

    def _edges(self, k: int) -> list[np.ndarray]:
        """List the limits of a categorical outcome's categories."""
        cuts = np.zeros((1, 1))
        if self.form.kinds[k] == "ordinal":
            cuts = self.values.cutpoints
            cuts = cuts[..., k % cuts.shape[-2], :].reshape(-1, cuts.shape[-1])
        inner = [x for x in cuts.T if (x < np.inf).any()]
        return [np.full(self.n_rows, x) for x in (-np.inf, *inner, np.inf)]

    def _term(self, path: Path, branch: _Branch) -> _Affine:
        """Return a path's value. At most one of its curves is of an outcome that is not known."""
        known = {k: x + self.shifts.get(k, 0.0) for k, x in branch.typical.items()} | self.held
        for curve in (x for x in path.curves if not x.is_step and x.source not in self.held):
            if (value := branch.values[curve.source]).loading is not None:
                rest = replace(path, curves=tuple(x for x in path.curves if x is not curve))
                level = curve.at(value.level + self.shifts.get(curve.source, 0.0))
                own = _Affine(level, value.loading * curve.coefficients[1])
                return own.times(rest.at(known) if rest.sources else rest.table[0] * self._ones)
        return _Affine(path.at(known))

    def _latent(self, k: int, branch: _Branch) -> _Affine:
        latent = self._errors[k].plus(_Affine(self.values.mu[:, k]))
        for f, path in enumerate(self.form.paths):
            if path.target == k:
                effect = self.values.effects[..., f] * self._ones
                latent = latent.plus(self._term(path, branch).times(effect))
        return latent

    def _stretches(self, k: int, latent: _Affine) -> Iterator[tuple]:
        """Yield the ways in which an outcome can be seen: limits, its value, and a typical one."""
        if self.form.kinds[k] in CATEGORICAL:
            for code, (low, high) in enumerate(pairwise(self._edges(k))):
                if self.given.get(k, code) == code:
                    yield low, high, _Affine(code * self._ones), code * self._ones
            return
        low, high = -np.inf * self._ones, np.inf * self._ones
        if self.form.kinds[k] == "censored":
            low, high = self._lower[:, k], self._upper[:, k]
        if latent.loading is None:
            yield None, None, _Affine(value := latent.level.clip(low, high)), value
            return
        for sign, limit in ((-1, low), (1, high)):
            if np.isfinite(limit).any():
                value = np.where(np.isfinite(limit), limit, 0.0)
                yield *(limit, sign * np.inf * self._ones)[::sign], _Affine(value), value
        steps = sorted({x.threshold for x in self._steps if x.source == k})
        for start, end in pairwise([low, *(np.clip(x, low, high) for x in steps), high]):
            if (start < end).any():
                near = np.where(np.isfinite(start), start, np.where(np.isfinite(end), end - 2, 0))
                typical = (near + np.where(np.isfinite(end), end, near + 2)) / 2
                yield start, end, latent, typical

    def _branches(self, equations: Sequence[int], branch: _Branch) -> Iterator[_Branch]:
        if not equations:
            yield branch
            return
        k, latent = equations[0], self._latent(equations[0], branch)
        for low, high, value, typical in self._stretches(k, latent):
            bounded = low is not None and (np.isfinite(low).any() or np.isfinite(high).any())
            limits = (*branch.limits, (latent, low, high)) if bounded else branch.limits
            longer = _Branch({**branch.values, k: value}, {**branch.typical, k: typical}, limits)
            yield from self._branches(equations[1:], longer)

    def _integrate(self, branch: _Branch) -> tuple[np.ndarray, np.ndarray]:
        """Return a branch's probability, and the errors' means within it."""
        if not (d := len(branch.limits)):
            return self._ones, np.zeros((1, self.size))
        latents, low, high = zip(*branch.limits, strict=True)
        loadings = np.stack(np.broadcast_arrays(*(x.loading for x in latents)), axis=1)
        cross = loadings @ self._cov
        limits = np.stack([np.transpose(low), np.transpose(high)], axis=1)
        data = np.full(d, INTERVAL), np.zeros((self.n_rows, d)), np.ones((1, d), bool), limits
        mean = np.stack([x.level for x in latents], axis=1)
        moving = mean, np.zeros((1, d, 1)), cross @ loadings.swapaxes(1, 2)
        arguments = [np.ascontiguousarray(x) for x in (*data, *moving)]
        if d > MOST_EXACT:  # a fixed order of integration keeps the result smooth
            draws = self.integration.count(2 * GHK().draws_for(d))
            simulator = GHK(draws, adaptive=False, random_seed=self.integration.seed)
            arguments += [*arguments[4:], *simulator.kernel_arguments(d)]
            self.draws = max(self.draws, draws)
        logp, by_mean, *_ = interruptible(system_kernel(d > MOST_EXACT))(*arguments, True)
        share = np.where((limits[:, 0] < limits[:, 1]).all(axis=1), np.exp(logp), 0.0)
        return share + 0 * mean.sum(axis=1), (by_mean[:, :, None] * cross).sum(axis=1)

    def _to_draw(self, equations: Sequence[int], paths: Sequence[Path]) -> list[int]:
        """List the outcomes that must be drawn, as some term is not linear in them."""
        free = [
            k for k in equations if self.form.kinds[k] not in CATEGORICAL and k not in self.held
        ]
        bent = set()
        for path in paths:
            curves = [x for x in path.curves if x.source in free and not x.is_step]
            if len(curves) > 1 or not all(x.is_linear for x in curves):
                bent |= {x.source for x in curves}
        drawn = [k for k in self.form.behind(bent, self.held) if k in free]
        if stepped := {x.source for x in self._steps} & {*drawn, *self.shifts}:
            raise ValueError(
                f"The outcome of equation {min(stepped)} acts through a threshold, so it can "
                "neither be shifted nor enter a nonlinear term here. Hold it with do=."
            )
        return drawn

    def _given_draws(self, drawn: list[int]) -> Iterator[None]:
        """Set the errors and their covariance, for each draw of some of them in turn."""
        cov, unit = self.values.cov.reshape(-1, self.size, self.size), np.eye(self.size)[:, None]
        self._cov, self._errors = cov, [_Affine(0 * self._ones, x) for x in unit]
        if not drawn:
            yield
            return
        count = 1 << (self.integration.count(_DRAWS) - 1).bit_length()
        rng, self.draws = np.random.default_rng(self.integration.seed), max(self.draws, count)
        points, shifts = qmc.Sobol(len(drawn), seed=rng).random(count), rng.random((self.n_rows, 1))
        root = np.linalg.cholesky(cov[:, drawn][:, :, drawn])
        loadings = np.linalg.solve(root, cov[:, drawn])
        self._cov = cov - loadings.swapaxes(1, 2) @ loadings
        for point in points:
            normals = special.ndtri(((point + shifts) % 1).clip(1e-12))
            means = (normals[:, :, None] * loadings).sum(axis=1).T
            self._errors = [
                _Affine(x, None if k in drawn else unit[k]) for k, x in enumerate(means)
            ]
            yield

    def _sums(
        self, equations: Sequence[int], measure: Measure, reads: Sequence[Path] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted sum of a measure over the branches, and that of its weights.

        The measure may use the outcomes of ``equations``, and the paths that it ``reads``.
        """
        sources = {k for x in reads for k in x.sources} - set(self.held)
        equations = self.form.behind({*equations, *sources, *self.given}, self.held)
        paths = [*reads, *(x for x in self.form.paths if x.target in equations)]
        self._steps = [
            c for x in paths for c in x.curves if c.is_step and c.source not in self.held
        ]
        total, weights = np.zeros(()), np.zeros(self.n_rows)
        for _ in self._given_draws(self._to_draw(equations, paths)):
            for branch in self._branches(equations, _Branch()):
                weight, values = measure(branch)
                if not np.any(weight):
                    continue
                share, errors = self._integrate(branch)
                means = [
                    x.level if x.loading is None else x.level + (x.loading * errors).sum(axis=1)
                    for x in values
                ]
                share = weight * share
                total = total + np.where(share != 0, share * np.array(means), 0.0)
                weights = weights + share
        return total, weights

    def _average(
        self,
        group: Sequence[int],
        values: Callable[[int, _Branch], Sequence[_Affine]],
        selected: bool,
        latent: bool = False,
    ) -> np.ndarray:
        """Average some values of an equation; or of several regimes, each where it is seen."""
        total, weights = np.zeros(()), np.zeros(())
        for k in group:
            gates = self._gates(k) if selected else []
            present = self._present[:, k] != 0 if len(group) > 1 else 1.0

            def measure(
                branch: _Branch,
                k: int = k,
                gates: list[Path] = gates,
                present: np.ndarray | float = present,
            ) -> tuple[np.ndarray, Sequence[_Affine]]:
                seen = np.all([self._term(x, branch).level > 0.5 for x in gates], axis=0)
                return seen * self._ones * present, values(k, branch)

            paths = [x for x in self.form.paths if x.target == k and latent]
            sums = self._sums([] if latent else [k], measure, gates + paths)
            total, weights = total + sums[0], weights + sums[1]
        return np.atleast_2d(total / weights).T

    def _gates(self, k: int) -> list[Path]:
        """List all that must hold for an equation to be seen."""
        earlier = (x for s in self.form.parents(k) if s not in self.held for x in self._gates(s))
        return list(dict.fromkeys([*earlier, *filter(None, [self.form.gate(k)])]))

    def latent(self, *group: int, selected: bool = False) -> np.ndarray:
        """Return (N, 1) means of a latent outcome; if ``selected``, given that it is seen."""
        return self._average(group, lambda k, x: [self._latent(k, x)], selected, latent=True)

    def mean(self, *group: int, selected: bool = False) -> np.ndarray:
        """Return those of an outcome as it is seen. An interval's is its latent mean."""
        return self._average(group, lambda k, x: [x.values[k]], selected)

    def probabilities(self, *group: int, selected: bool = False) -> np.ndarray:
        """Return (N, K) probabilities of a binary or ordinal outcome's categories."""
        codes = range(len(self._edges(group[0])) - 1)
        return self._average(
            group, lambda k, x: [_Affine(1.0 * (x.typical[k] == c)) for c in codes], selected
        )

    def joint(self, equations: Sequence[int]) -> np.ndarray:
        """Return those of each combination of several outcomes' categories, the last fastest."""
        cells = list(product(*(range(len(self._edges(k)) - 1) for k in equations)))

        def measure(branch: _Branch) -> tuple[float, list[_Affine]]:
            own = tuple(branch.typical[k][0] for k in equations)
            return 1.0, [_Affine(self._ones * (cell == own)) for cell in cells]

        total, weights = self._sums(equations, measure)
        return (total / weights).T
