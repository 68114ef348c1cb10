"""A simulation's draws: what they are made from, and what an estimator may do with them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_simest.kernels.uniforms import ANTITHETIC, SEED
from pymc_simest.simulators.settings import Simulator

_SPACING = 0x9E3779B97F4A7C15  # keeps replicates away from the seeds that users pick


@dataclass(frozen=True)
class DrawPlan:
    """The settings behind one kernel's draws, for an integral of some ``dimension``.

    A kernel's Op carries its plan, so its draws can be changed in any graph that holds it.
    ``flags`` are further fields of the kernel's ``rule``.
    """

    simulator: Simulator
    dimension: int
    flags: tuple[int, ...] = ()

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``points`` and the ``rule`` that the kernel reads."""
        points, rule = self.simulator.kernel_arguments(self.dimension)
        return points, np.append(rule, np.array(self.flags, np.int64))

    @property
    def count(self) -> int:
        """The draws for each unit."""
        points, rule = self.arrays()
        return int(points.shape[1] * (1 + rule[ANTITHETIC]))

    def with_count(self, draws: int) -> Self:
        """Return this plan with another number of draws."""
        return replace(self, simulator=replace(self.simulator, draws=draws))


class Draws(ABC):
    """The draws behind one part of an estimator: a kernel's, simulated data sets, or solved ones.

    They stay fixed during a search. An estimator renews them to measure their noise, and raises
    their number if that noise is too large. An object without any draws is false.
    """

    by_unit = False
    """Whether each unit has draws of its own, so that the units' errors are independent."""

    @property
    @abstractmethod
    def count(self) -> int:
        """The draws for each unit."""

    @abstractmethod
    def reset(self, offset: int = 0) -> None:
        """Go back to the stated settings, with ``offset`` added to their seed."""

    @abstractmethod
    def reseed(self, replicate: int) -> None:
        """Use another, independent set of draws; 0 is the stated one."""

    @abstractmethod
    def multiply(self, factor: int) -> bool:
        """Use up to ``factor`` times the draws, unless they were stated; say if there are more."""

    @property
    def raisable(self) -> int:
        """The draws of all units together that a kernel makes, if they may be raised; else 0."""
        return 0

    @property
    def costly(self) -> bool:
        """Whether a search would save much by beginning on fewer draws."""
        return False

    @contextmanager
    def thinned(self) -> Iterator[None]:
        """Use a fraction of the draws for a while, if they are costly."""
        yield

    @contextmanager
    def multiplied(self) -> Iterator[None]:
        """Use many more draws for a while, if they are raisable."""
        yield


def replicate_seed(seed: int, replicate: int) -> int:
    """Return the seed of an independent set of draws; replicate 0 is ``seed`` itself."""
    return (int(seed) + replicate * _SPACING) % 2**63


def keyed(rule: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return a rule under which each unit's draws come from its row of ``keys``."""
    rule = np.concatenate([rule, keys[::-1].ravel()])
    rule[SEED] = -keys.shape[1]
    return rule


def sibling_keys(keys: np.ndarray, sibling: int) -> np.ndarray:
    """Return the keys for one of a unit's several simulations, whose draws are independent."""
    return keys ^ replicate_seed(0, sibling)


def keys_in(rule: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return a view of the keys that :func:`keyed` put in a rule."""
    return rule[len(rule) - shape[0] * shape[1] :].reshape(shape)[::-1]
