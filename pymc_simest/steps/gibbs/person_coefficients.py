"""Each person's coefficients in a mixed logit, and their densities in two sets of coordinates."""

import math

import numpy as np
from scipy.linalg import lapack

from pymc_simest.adapter.linear import Cells, LinearMap
from pymc_simest.distributions.descriptions import PersonCoefficients
from pymc_simest.kernels.logit import mixing, person_sweeps
from pymc_simest.steps.gibbs.augmentation import NO_DENSITY, Density

_LANES = 128
_N_LEAPS, _WANTED_ACCEPTANCE, _LONGEST_STRIDE = 3, 0.8, 0.9
_NO_OFFSETS = np.zeros((0, 0, 0))


class Rivals:
    """People's tasks as :mod:`~pymc_simest.kernels.logit.person_sweeps` reads them."""

    def __init__(self, stated: PersonCoefficients, data: np.ndarray) -> None:
        size, n_terms, self.n_people = stated.n_alternatives, len(stated.kinds), data.shape[1]
        n_tasks = len(data) // (stated.width + size * (2 + n_terms))
        cuts = n_tasks * np.cumsum([stated.width, size, size])
        outcomes, offered, self.utility, x = (
            a.reshape(n_tasks, -1, self.n_people) for a in np.split(data, cuts)
        )
        offered, codes = offered != 0, np.arange(size)[:, None]
        ranks = (
            np.where(outcomes == codes, 1, 2)
            if stated.width == 1
            else np.where(outcomes > 0, outcomes, 1e300)
        )
        order = np.argsort(np.where(offered, ranks, np.inf), axis=1, kind="stable")
        ranks, offered = (np.take_along_axis(a, order, axis=1) for a in (ranks, offered))
        # The alternative in one place beats those in later places, unless they are tied.
        places = range(max(stated.width - 1, 1))
        pairs = [(t, a, b) for t in range(n_tasks) for a in places for b in range(a + 1, size)]
        task, winner, rival = np.array(pairs).T
        real = offered[task, rival] & (ranks[task, winner] < ranks[task, rival])
        if (real & (ranks[task, winner] == ranks[task, winner + 1])).any():
            raise ValueError(
                "LogitAugmentation cannot serve this model: its rankings have ties above the "
                "last place. Use NUTS."
            )
        kept = real.any(axis=1) | (np.arange(len(real)) == 0)
        task, winner, rival, self.real = task[kept], winner[kept], rival[kept], real[kept]
        self.ends = np.r_[0, 1 + np.flatnonzero(np.diff(task * size + winner)), len(task)]
        people = np.arange(self.n_people)
        self.cells = [
            (task[:, None] * size + order[task, a]) * self.n_people + people
            for a in (rival, winner)
        ]
        terms = x.reshape(n_tasks * size, n_terms, -1).swapaxes(0, 1).reshape(n_terms, -1)
        self.x = self.blocked(
            ((terms[:, self.cells[0]] - terms[:, self.cells[1]]) * self.real).swapaxes(0, 1), 0.0
        )
        self.kinds = np.array(stated.kinds)

    def blocked(self, values: np.ndarray, padding: float) -> np.ndarray:
        """Cut the last axis, which is the people's, into blocks along a new first axis."""
        n_blocks = math.ceil(self.n_people / _LANES)
        lanes = 16 * math.ceil(self.n_people / n_blocks / 16)
        whole = np.full((*values.shape[:-1], n_blocks * lanes), padding)
        whole[..., : self.n_people] = values
        return np.ascontiguousarray(
            np.moveaxis(whole.reshape(*values.shape[:-1], n_blocks, lanes), -2, 0)
        )

    def unblocked(self, values: np.ndarray) -> np.ndarray:
        """Undo that."""
        return np.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)[..., : self.n_people]

    def offsets(self, utility: np.ndarray) -> np.ndarray:
        """Return the rivals' differences in some (cells, N) utilities."""
        gaps = utility.take(self.cells[0]) - utility.take(self.cells[1])
        return self.blocked(np.where(self.real, gaps, person_sweeps.VOID), person_sweeps.VOID)

    def by_cell(self, by_offset: np.ndarray) -> np.ndarray:
        """Turn derivatives in the offsets into those in the utilities."""
        slopes = self.unblocked(by_offset).ravel()
        rivals, winners = (np.bincount(x.ravel(), slopes, self.utility.size) for x in self.cells)
        return (rivals - winners).reshape(-1, self.n_people)

    def information(self, offset: np.ndarray, a: np.ndarray) -> np.ndarray:
        """Return each person's expected information in ``a``, as (K, K, N)."""
        shares = np.empty(offset.shape)
        person_sweeps.likelihood(self.x, offset, self.ends, self.kinds, a, shares)
        x = np.ascontiguousarray(self.unblocked(self.x).transpose(2, 0, 1))
        weighted = x * -self.unblocked(shares).T[..., None]
        centres = np.add.reduceat(weighted, self.ends[:-1], axis=1)
        information = weighted.swapaxes(1, 2) @ x - centres.swapaxes(1, 2) @ centres
        slope = np.where(self.kinds[:, None] == mixing.LOGNORMAL, np.exp(np.minimum(a, 100)), 1.0)
        slope *= (self.kinds[:, None] != mixing.CENSORED) | (a > 0)
        return np.ascontiguousarray(information.transpose(1, 2, 0) * slope * slope[:, None])


def _factors(scales: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the correlations' Cholesky factor and its inverse; None for invalid scales."""
    root, failed = lapack.dpotrf(scales[1:], lower=1)
    return None if failed or not scales[0].min() >= 0 else (root, lapack.dtrtri(root, lower=1)[0])


class Tastes:
    """People's normal variables a = mean + sd u, where u has the correlations in ``scales``.

    Parameters move in one of two ways. With ``white`` held the coefficients follow them, which
    suits small sds. With ``white`` None the coefficients stay, which suits large ones.
    """

    a: np.ndarray

    def __init__(self, design: LinearMap | Cells, rivals: Rivals) -> None:
        self.design, self.rivals, self.n_terms = design, rivals, len(rivals.kinds)
        self.offset = rivals.offsets(rivals.utility)
        self.stride = np.full(rivals.n_people, 0.5)
        self.white: np.ndarray | None = np.zeros((self.n_terms, rivals.n_people))
        self._n_tuned, self._n_measured = 0, 0
        self._lower = np.tri(self.n_terms) - np.eye(self.n_terms) / 2

    def begin(self, features: np.ndarray, scales: np.ndarray) -> bool:
        """Start everyone at the mean; say whether the parameters are valid."""
        if not (np.isfinite(scales).all() and _factors(scales)):
            return False
        self.move_to(features, scales)
        self.information = self.rivals.information(self.offset, self.a)
        return bool(np.isfinite(self.information).all())

    def move_to(self, features: np.ndarray, scales: np.ndarray) -> None:
        """Take new parameters. If the coefficients stay, the rest of utility must too."""
        factors, whole = _factors(scales), self.design.mean(features)
        assert factors is not None
        self.mean, self.sd, self.inverse = whole[: self.n_terms], np.array(scales[0]), factors[1]
        if self.white is None:
            self.u = (self.a - self.mean) / self.sd[:, None]
            return
        self.u = factors[0] @ self.white
        self.a = self.mean + self.sd[:, None] * self.u
        if len(whole) > self.n_terms:
            self.offset = self.rivals.offsets(whole[self.n_terms :])

    def draw(self, rng: np.random.Generator, tune: bool = False) -> float:
        """Update everyone's coefficients, hold ``white``, and return the mean chance of a move."""
        rivals, (jitter, short, uniform) = self.rivals, rng.random((3, self.rivals.n_people))
        # The rare short strides serve where a person's density is far narrower than usual.
        short = short < 0.05
        stride = self.stride * np.where(short, 0.02**jitter, 0.7 + 0.5 * jitter)
        chance = person_sweeps.move(
            rivals.x, self.offset, rivals.ends, rivals.kinds, self.mean, self.sd,
            self.inverse.T @ self.inverse, self.information, self.u,
            rng.standard_normal(self.u.shape), stride, uniform, _N_LEAPS,
        )  # fmt: skip
        self.a, self.white = self.mean + self.sd[:, None] * self.u, self.inverse @ self.u
        if tune:
            self._n_tuned += 1
            change = ~short * (chance - _WANTED_ACCEPTANCE) * (self._n_tuned + 3) ** -0.5
            self.stride = np.minimum(self.stride * np.exp(change), _LONGEST_STRIDE)
            if 4 * self._n_tuned >= self._n_measured**2:
                self._n_measured += 1
                now = rivals.information(self.offset, self.a)
                self.information += (now - self.information) * 3 / (self._n_measured + 2)
        return float(chance.mean())

    def values(self) -> np.ndarray:
        """Return the coefficients, (N, K)."""
        a, kinds = self.a.T, self.rivals.kinds
        a = np.where(kinds == mixing.CENSORED, np.maximum(a, 0), a)
        return np.where(kinds == mixing.LOGNORMAL, np.exp(a), a)

    def given_white(self) -> Density:
        """Return the density of the choices, as the coefficients follow the parameters."""
        rivals, white, n_terms = self.rivals, self.white, self.n_terms
        assert white is not None

        def density(features: np.ndarray, scales: np.ndarray, gradient: bool) -> tuple:
            if (factors := _factors(scales)) is None:
                return NO_DENSITY
            (root, inverse), sd, whole = factors, scales[0, :, None], self.design.mean(features)
            varies = len(whole) > n_terms
            offset = rivals.offsets(whole[n_terms:]) if varies else self.offset
            by_offset = np.empty(offset.shape) if varies and gradient else _NO_OFFSETS
            a = whole[:n_terms] + (sd * root) @ white
            value, by_mean = person_sweeps.likelihood(
                rivals.x, offset, rivals.ends, rivals.kinds, a, by_offset
            )
            if not gradient:
                return value, 0.0, None
            by_loading, by_scales = by_mean @ white.T, np.empty(scales.shape)
            by_scales[0] = (by_loading * root).sum(axis=1)
            by_corr = inverse.T @ (root.T @ (sd * by_loading) * self._lower) @ inverse
            by_scales[1:] = (by_corr + by_corr.T) / 2
            by_mean = np.vstack([by_mean, rivals.by_cell(by_offset)]) if varies else by_mean
            return value, self.design.pull(by_mean), by_scales

        return density

    def given_coefficients(self) -> Density:
        """Hold the coefficients from here on, and return their density."""
        self.white, n_people, n_terms = None, self.rivals.n_people, self.n_terms

        def density(features: np.ndarray, scales: np.ndarray, gradient: bool) -> tuple:
            if (factors := _factors(scales)) is None or not scales[0].min() > 1e-150:
                return NO_DENSITY
            inverse, sd, whole = factors[1], scales[0], self.design.mean(features)
            u = (self.a - whole[:n_terms]) / sd[:, None]
            precision = inverse.T @ inverse
            pulled = precision @ u
            squares = np.einsum("kn,kn->k", pulled, u)
            value = n_people * np.log(inverse.diagonal() / sd).sum() - squares.sum() / 2
            if not gradient:
                return value, 0.0, None
            by_scales = np.empty(scales.shape)
            by_scales[0], by_scales[1:] = (
                (squares - n_people) / sd,
                (pulled @ pulled.T - n_people * precision) / 2,
            )
            whole[:n_terms], whole[n_terms:] = pulled / sd[:, None], 0.0
            return value, self.design.pull(whole), by_scales

        return density
