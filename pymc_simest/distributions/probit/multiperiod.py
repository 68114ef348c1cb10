"""The multinomial probit over several periods, with errors correlated across them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_simest._compat import draw
from pymc_simest.distributions import base, checks, choices
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.expectations import Expected, probit_choices
from pymc_simest.distributions.probit.rectangles import choice_rectangle, rectangle_logp
from pymc_simest.distributions.protocol import Finding, Names, SimulatedRV
from pymc_simest.graph.batch import Batch, stretchable
from pymc_simest.graph.values import before_cast, current_shape, is_data, typical_value
from pymc_simest.simulators.normal import check_covariance, check_symmetric
from pymc_simest.simulators.settings import Simulator
from pymc_simest.simulators.textbook import normal_simulator

_require_drawable = CheckAndRaise(
    ValueError,
    "MultiperiodProbit cannot draw: every present period needs an available alternative, mu must "
    "be finite where available, and cov must be positive definite once differenced.",
)


def _differenced(cov: Any, size: int) -> Any:
    """Return the covariance of the utilities' differences from alternative 0."""
    others = np.arange(cov.shape[-1]) if isinstance(cov, np.ndarray) else pt.arange(cov.shape[-1])
    others = others.reshape((-1, size))[:, 1:].flatten()
    first = others - others % size
    rows = cov[..., others, :] - cov[..., first, :]
    return rows[..., others] - rows[..., first]


class MultiperiodProbitRV(SimulatedRV):
    """Each period's index of the largest available utility. Absent periods hold 0."""

    name = "multiperiod_probit"
    extended_signature = "[rng],[size],(t,j),(d,d),(a,j),(p)->[rng],(t)"
    _print_name = ("MultiperiodProbit", "\\operatorname{MultiperiodProbit}")

    @staticmethod
    def simulate(rng: Any, batch: Sequence[Any], *parameters: Any, **settings: Any) -> Any:
        mu, cov, available, present = parameters
        n_periods, size = mu.shape[-2], available.type.shape[-1]
        chol = pt.linalg.cholesky(_differenced(cov, size))
        rng, noise = draw(pt.random.normal, size=(*batch, n_periods * (size - 1)), rng=rng)
        errors = (chol @ noise[..., None]).reshape((*batch, n_periods, size - 1))
        utility = mu + pt.concatenate([pt.zeros((*batch, n_periods, 1)), errors], axis=-1)
        choice, usable = choices.best(utility, available, present)
        return rng, _require_drawable(choice, usable)

    def check_data(self, name: str, observed: Any, parameters: Sequence[TensorVariable]) -> None:
        _check_observed(name, observed, *parameters)

    def alternatives(self, parameters: Sequence[TensorVariable]) -> TensorVariable:
        return choices.offers(*parameters[-2:])

    def expected(self, values: Sequence[np.ndarray], anchors: Sequence[np.ndarray]) -> Expected:
        shape, size = values[0].shape, values[0].shape[-1]
        offered = np.broadcast_to(values[2], shape).reshape(-1, size)
        own, anchor = (  # the errors are taken as stationary
            (mu.reshape(-1, size), cov.reshape(cov.shape[-2:])[:size, :size])
            for mu, cov, *_ in (values, anchors)
        )
        return probit_choices(own, anchor, offered, self.simulator.random_seed)

    def observations(
        self, observed: np.ndarray, parameters: Sequence[TensorVariable]
    ) -> np.ndarray:
        return base.present_cells(parameters[-1], observed.shape)

    def covariance(self, parameters: Sequence[TensorVariable]) -> Covariance:
        mu, cov = parameters[:2]
        n_periods = mu.type.shape[-2] or current_shape(mu)[-2] or 1
        return Covariance(cov, "utility differences", "utilities", n_periods)

    def diagnose(
        self,
        names: Names,
        observed: np.ndarray,
        parameters: Sequence[TensorVariable],
        value_of: Callable[[TensorVariable], np.ndarray],
    ) -> list[Finding]:
        available, present = (value_of(x) for x in parameters[2:])
        return [
            *choices.never_chosen(names, observed, choices.offers(available, present)),
            *super().diagnose(names, observed, parameters, value_of),
        ]


def _parameters(mu: Any, cov: Any, available: Any, present: Any) -> list[TensorVariable]:
    """Convert the arguments, check their shapes, and fix the number of alternatives."""
    mu = checks.as_tensor("mu", mu, choices.CELLS)
    cov = checks.as_tensor("cov", cov, "Give a matrix, such as MultiperiodCovariance's.")
    shape, cov_shape = current_shape(mu), current_shape(cov)
    if mu.ndim < 2 or None in shape[-2:] or shape[-1] in (0, 1):
        raise ValueError(
            f"mu has shape {shape}, but needs known numbers of periods and of two or more "
            f"alternatives, the base included. {choices.CELLS}"
        )
    n_periods, size = shape[-2:]
    assert n_periods is not None and size is not None
    if cov.ndim < 2 or not set(cov_shape[-2:]) <= {n_periods * size, None}:
        raise ValueError(
            f"cov has shape {cov_shape}, but mu has shape {shape}, so cov must have "
            f"{n_periods * size} rows and columns: all alternatives of one period, then the next's."
        )
    _check_fixed(cov, size)
    available, present = choices.as_available(available, size), base.as_present(present)
    cells = [None if n == 1 else n for n in (*[None] * 4, *shape[:-2])] + [n_periods, size]
    owner = f"mu has shape {shape}"
    base.check_shape("available", available, cells, owner, choices.CELLS)
    base.check_shape("present", present, cells[:-1], owner, base.PANEL)
    base.check_shape(
        "cov", cov, (*cells[:-2], None, None), owner, "Give one, or one for each unit."
    )
    return [mu, cov, available, present]


def _check_fixed(cov: TensorVariable, size: int) -> None:
    if is_data(cov):
        values = np.asarray(typical_value(cov))
        check_symmetric(values)
        check_covariance(_differenced(values, size))


def _check_observed(
    name: str, observed: Any, mu: Any, cov: Any, available: Any, present: Any
) -> None:
    offered = choices.check_observed(name, observed, available, present)
    if offered is None:
        return
    shape = current_shape(mu)
    if shape[-2:] != offered.shape[-2:] or not checks.broadcasts_to(shape, offered.shape):
        raise ValueError(
            f"mu has shape {shape} but observed for {name!r} has shape {offered.shape[:-1]}. "
            f"{choices.CELLS}"
        )
    choices.check_utility(name, "mu", mu, offered)
    _check_fixed(cov, offered.shape[-1])


class MultiperiodProbit(base.SimulatedDiscrete):
    r"""Multinomial probit choices over T periods, with errors correlated across time.

    .. math::

        y_{it} = \arg\max_j (\mu_{itj} + u_{itj}), \qquad u_i \sim N(0, \Sigma)

    The probability of a unit's whole sequence is a normal integral in T (J - 1) dimensions
    (Stern 1999, section 3.5), simulated on fixed draws.

    Parameters
    ----------
    mu : tensor_like, shape (N, T, J)
        Mean utilities. Only differences within a period matter.
    cov : tensor_like, shape (T J, T J) or (N, T J, T J)
        Covariance of the utilities, where row t J + j is alternative j in period t. It must be
        positive definite once differenced. :func:`MultiperiodCovariance` gives an identified one.
    available : tensor_like of bool, shape (N, T, J), optional
        The choice sets. ``mu``, and the data behind it, may be NaN outside them.
    present : tensor_like of bool, shape (N, T), optional
        The periods that were observed. In the others ``observed`` may be NaN, and draws are 0.
    simulator : GHK, Stern, TruncatedImportance or Frequency, optional
        The default is ``GHK()``.
    observed : array_like, shape (N, T)
        The choices, coded 0 to J - 1.
    """

    rv_type = MultiperiodProbitRV
    rv_op = MultiperiodProbitRV.rv_op

    def __new__(
        cls,
        name: str,
        mu: Any,
        cov: Any,
        *,
        available: Any = None,
        present: Any = None,
        simulator: Simulator | None = None,
        observed: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        mu, cov, available, present = parameters = _parameters(mu, cov, available, present)
        if observed is not None:
            _check_observed(name, observed, *parameters)
            shape = base.observed_shape(observed)
            mu, available = (stretchable(x, (*shape, 1)) for x in (mu, available))
            present = stretchable(present, shape)
        arguments = {"mu": mu, "cov": cov, "available": available, "present": present}
        return cls._add(
            name, arguments | {"simulator": simulator}, observed, (mu, 1), present, kwargs
        )

    @classmethod
    def dist(
        cls,
        mu: Any,
        cov: Any,
        *,
        available: Any = None,
        present: Any = None,
        simulator: Simulator | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution outside a model."""
        parameters = _parameters(mu, cov, available, present)
        return super().dist(parameters, simulator=normal_simulator(simulator), **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, cov: Any, available: Any, present: Any) -> Any:
        choice = choices.best(mu, available, present)[0]
        return pt.full((*(size[k] for k in range(rv.ndim - 1)), mu.shape[-2]), choice)


@_logprob.register(MultiperiodProbitRV)
def _sequence_logp(
    op: Any, values: Any, rng: Any, size: Any, *parameters: Any, **kwargs: Any
) -> Any:
    choice, (mu, cov, available, present) = before_cast(values[0]), parameters
    base.recheck(op, checks.check_panel_choices, choice, available, present)
    n_periods = mu.type.shape[-2] or (0, *current_shape(choice))[-1] or 0
    n_alternatives = available.type.shape[-1]
    choice, offered, (mu,) = choices.made_safe(choice, available, present, [mu])
    units = Batch((choice, 1), (mu, 2), (cov, 2), (offered, 2))
    event = choice_rectangle(
        units.rows(choice, 1),
        units.rows(mu, 2),
        units.rows(cov, 2, share=True),
        units.rows(offered, 2, share=True),
        n_alternatives,
    )
    return units.restore(rectangle_logp(*event, op.simulator, n_periods * (n_alternatives - 1)))
