"""What the mixed models share: the random terms, their integral, and predictions."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import Function
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_simest._compat import draw
from pymc_simest.distributions import checks
from pymc_simest.distributions.covariance.singularity import Covariance
from pymc_simest.distributions.descriptions import Expected, Integration
from pymc_simest.distributions.parameters import Parameter, Parameters
from pymc_simest.distributions.protocol import Drawn, Given
from pymc_simest.distributions.weighted import Latents, WeightedRV
from pymc_simest.graph import integration as integrals
from pymc_simest.graph.batch import Batch
from pymc_simest.graph.grouping import Collect, Spread, groups_placeholder
from pymc_simest.graph.integral_op import integral
from pymc_simest.graph.integrand import Integrand, Kind
from pymc_simest.graph.numpy_mode import compile_to_numpy
from pymc_simest.graph.values import current_shape, held, is_data, typical_value
from pymc_simest.simulators.settings import LaplaceImportance, Simulator, latent_simulator

CELLS = "Give it a row for each unit and a column for each period; x[:, None] repeats x in time."
_COVARIATES = "Give it the shape (N, T, K): units, periods and random terms."
RANDOM_TERMS = {
    "mu": Parameter("period", by_cell=True, hint=CELLS),
    "sigma_u": Parameter("term?", hint="Give one value for each random term."),
    "Z": Parameter("period? term", None, by_cell=True, hint=_COVARIATES),
    "corr": Parameter("term term", None, symmetric=True, hint="Give a (K, K) matrix."),
    "errors": Parameter("period? period?", None, symmetric=True, hint="Give a (T, T) covariance."),
}
PRESENT = Parameter("period?", role="mask", hint=CELLS)
_PAST_DRAWS = 256
_require_drawable = CheckAndRaise(
    ValueError,
    "A mixed model cannot draw: sigma_u must not be negative, corr and errors must be positive "
    "definite, and mu and Z must be finite in every present cell.",
)
RowDensity = Callable[..., TensorVariable]
"""Gives the rows' log-densities from their random part, and from other inputs by row."""


@dataclass(frozen=True)
class Rows:
    """A ``density`` of the cells with its ``inputs``, and the part that is ``constant`` in u."""

    density: RowDensity
    inputs: Sequence[TensorVariable]
    constant: TensorVariable | float = 0.0


@cache
def _integrand(density: RowDensity, n_inputs: int, n_terms: int, n_errors: int) -> Integrand:
    """Return the integrand for u = root z, whose part in a row's index is Z u."""
    size, groups = n_terms + n_errors, groups_placeholder()
    normal, Z = (pt.tensor(dtype="float64", shape=(None, size)) for _ in range(2))
    root = pt.tensor(dtype="float64", shape=(None, size, size))
    own = [pt.dvector() for _ in range(n_inputs)]
    u = (root * normal[:, None, :]).sum(axis=-1)
    terms = Collect()(density((Spread()(u, groups) * Z).sum(axis=-1), *own), groups)
    latents = {"u": u[:, :n_terms]} | ({"e": u[:, n_terms:]} if n_errors else {})
    inputs: dict[TensorVariable, Kind] = {root: "unit", Z: "row"}
    inputs |= dict.fromkeys(own, "row")
    return Integrand(terms, [normal], inputs, latents, groups, by_cell=True)


def _root(given: Given) -> TensorVariable:
    """Return the Cholesky factor of the random terms' covariance; NaN if there is none."""
    sd = pt.switch(given.sigma_u >= 0, given.sigma_u, np.nan)
    return sd[..., None] * _cholesky(given.corr)


def _cholesky(matrix: TensorVariable) -> TensorVariable:
    return pt.sqrt(matrix) if matrix.type.shape[-1] == 1 else pt.linalg.cholesky(matrix)


class MixedRV(WeightedRV):
    """One unit's outcomes, whose index is mu + Z u + e. Absent cells hold 0.

    A subclass writes ``rows``, ``draw_given`` and ``means``.
    """

    outcome_axes = ("period",)
    learns_from_past = True

    def rows(self, value: TensorVariable, given: Given) -> Rows:
        """Describe the cells' log-densities given their random part."""
        raise NotImplementedError

    @staticmethod
    def draw_given(rng: Variable, index: TensorVariable, given: Given, **settings: object) -> Drawn:
        """Draw the outcomes, given their whole index."""
        raise NotImplementedError

    def means(self, index: np.ndarray, variance: np.ndarray, values: Parameters) -> np.ndarray:
        """Return the predictions for a normal index, with a last axis over the outcomes."""
        raise NotImplementedError

    @classmethod
    def fill_in(cls, arguments: Mapping[str, object]) -> Mapping[str, object]:
        Z = np.ones((1, 1)) if arguments["Z"] is None else arguments["Z"]
        shape = current_shape(Z := checks.as_tensor("Z", Z, _COVARIATES))
        if Z.ndim < 2 or not shape[-1]:
            raise ValueError(
                f"Z has shape {shape}, but needs a known number of terms. {_COVARIATES}"
            )
        defaults = {"corr": np.eye(shape[-1]), "errors": np.zeros((1, 1))}
        own = {k: x for k, x in defaults.items() if arguments[k] is None}
        return {**super().fill_in(arguments), "Z": Z, **own}

    @classmethod
    def prepare(cls, given: Given) -> Given:
        checks.require_correlations(given.corr)
        return super().prepare(given.replace(sigma_u=given.sigma_u.astype("float64")))

    @classmethod
    def configure(cls, given: Given, options: Mapping[str, object]) -> dict[str, object]:
        """Add the numbers of random terms and of errors."""
        none = is_data(given.errors) and not np.any(np.asarray(typical_value(given.errors)))
        n_errors = 0 if none else current_shape(given.errors)[-1]
        if n_errors == 1 != current_shape(given.mu)[-1]:
            raise ValueError(
                "errors has shape (1, 1). Give a (T, T) covariance, such as v * np.eye(T)."
            )
        return {**options, "n_terms": current_shape(given.Z)[-1], "n_errors": n_errors}

    @classmethod
    def check_layout(cls, name: str, shape: tuple[int, ...], given: Given) -> None:
        if len(shape) == 1:
            raise ValueError(
                f"observed for {name!r} has shape {shape}, which leaves open what a unit is. "
                f"{checks.PANEL} For long data, use panel_model."
            )
        super().check_layout(name, shape, given)

    @classmethod
    def simulate(  # type: ignore[override]
        cls, rng: Variable, batch: Sequence[TensorVariable], **named: TensorVariable
    ) -> Drawn:
        given = Parameters.of({name: named.pop(name) for name in cls.parameters})
        rng, z = draw(pt.random.normal, size=(*batch, named.pop("n_terms")), rng=rng)
        u = (_root(given) * z[..., None, :]).sum(axis=-1)
        index = given.mu + (given.Z * u[..., None, :]).sum(axis=-1)
        if n_errors := named.pop("n_errors"):
            rng, z = draw(pt.random.normal, size=(*batch, n_errors), rng=rng)
            index = index + (_cholesky(given.errors) * z[..., None, :]).sum(axis=-1)
        index = pt.switch(given.present, index, 0.0)
        index = _require_drawable(index, pt.all(pt.abs(index) < np.inf))
        rng, outcomes = cls.draw_given(rng, index, given, **named)
        return rng, pt.switch(given.present, outcomes, 0)

    def _arguments(
        self, value: TensorVariable, given: Given
    ) -> tuple[Integrand, list[TensorVariable], Batch]:
        """Return the integrand; and each unit's constant, the present cells, and its inputs."""
        n_terms, n_errors = (int(self.settings[x]) for x in ("n_terms", "n_errors"))  # type: ignore[call-overload]
        root, Z = _root(given), given.Z
        units = Batch(
            (value, 1), (given.mu, 1), (Z, 2), (root, 2), (given.errors, 2), (given.present, 1)
        )
        rows = self.rows(pt.switch(given.present, value, 0).astype("float64"), given)
        value = units.rows(value, 1)
        n_units, n_periods = value.shape[0], value.shape[1]

        def stretched(x: TensorVariable, *core: int | TensorVariable) -> TensorVariable:
            x = units.rows(pt.atleast_Nd(x, n=len(core)), len(core), share=True)
            ones = (x.type.broadcastable[k + 1] and n != 1 for k, n in enumerate(core))
            return pt.alloc(x, n_units, *core) if x.type.broadcastable[0] or any(ones) else x

        root, Z = stretched(root, n_terms, n_terms), stretched(Z, n_periods, n_terms)
        if n_errors:
            size = n_terms + n_errors
            whole = pt.zeros((n_units, size, size))[:, :n_terms, :n_terms].set(root)
            root = whole[:, n_terms:, n_terms:].set(
                stretched(_cholesky(given.errors), n_errors, n_errors)
            )
            Z = pt.concatenate([Z, stretched(pt.eye(n_errors), n_periods, n_errors)], axis=2)
        present = stretched(given.present, n_periods)
        constant = pt.switch(present, units.rows(pt.atleast_1d(rows.constant), 1, share=True), 0.0)
        valid = ~pt.isnan(held(root).sum(axis=(1, 2)))
        arguments = [
            pt.switch(valid, constant.sum(axis=1), -np.inf),
            present,
            root,
            Z,
            *(stretched(x, n_periods) for x in rows.inputs),
        ]
        return _integrand(rows.density, len(rows.inputs), n_terms, n_errors), arguments, units

    def log_probability(self, value: TensorVariable, given: Given) -> TensorVariable:
        integrand, (constant, present, *inputs), units = self._arguments(value, given)
        plan = integrals.LatentPlan(self.simulator, integrand.dimension)
        logp = integral(integrand, plan, present.shape[0], present, inputs)
        return units.restore(pt.switch(constant > -np.inf, constant + logp, -np.inf))

    def _integration(
        self, observed: np.ndarray, values: Parameters[np.ndarray], simulator: Simulator
    ) -> tuple[np.ndarray, integrals.Integration]:
        """Return each unit's constant, and its integral."""
        arrays = [np.asarray(x, float) for x in (observed, *values)]
        forms = tuple(tuple(1 if n == 1 else None for n in x.shape) for x in arrays)
        integrand, function = _compiled(
            _Form(type(self), tuple(self.settings.items()), forms, self)
        )
        constant, present, *inputs = function(*arrays)
        draws = integrals.LatentPlan(latent_simulator(simulator), integrand.dimension).arrays()
        return constant, integrals.Integration(integrand, len(constant), present, inputs, draws)

    def latents(
        self, observed: np.ndarray, values: Parameters[np.ndarray], simulator: Simulator
    ) -> Latents:
        with np.errstate(all="ignore"):
            constant, integration = self._integration(observed, values, simulator)
            own = Latents.of(integration)
        batch = observed.shape[:-1]
        single = self.settings["n_terms"] == 1
        mean, variance = (
            {k: x.reshape(*batch, *[-1] * (k != "u" or not single)) for k, x in table.items()}
            for table in (own.mean, own.variance)
        )
        logp, effective = (x.reshape(batch) for x in (own.logp + constant, own.effective_draws))
        return Latents(mean, variance, logp, effective, own.draws)

    def moment_simulator(self) -> LaplaceImportance:
        return LaplaceImportance(1024, random_seed=self.simulator.random_seed)

    def labelled_like(self, name: str, given: Given) -> TensorVariable | str:
        return given.sigma_u if name == "u" else "observed"

    def covariance(self, given: Given) -> Covariance | None:
        if self.settings["n_terms"] == 1 or is_data(given.corr):
            return None
        return Covariance(given.corr, "random terms", "correlations")

    def covariances(self, values: Parameters[np.ndarray]) -> np.ndarray:
        """Return the (..., T, T) covariance of the cells' random parts."""
        scaled = values.Z * values.sigma_u[..., None, :]
        return scaled @ values.corr @ scaled.swapaxes(-1, -2) + values.errors

    def expected(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        if integration.past:
            return self._given_past(values, integration)
        scaled = values.Z * values.sigma_u[..., None, :]
        variance = ((scaled @ values.corr) * scaled).sum(axis=-1)
        variance = variance + np.diagonal(values.errors, axis1=-2, axis2=-1)
        index, variance = np.broadcast_arrays(values.mu, variance)
        return Expected(self.means(index, variance, values))

    def _given_past(self, values: Parameters[np.ndarray], integration: Integration) -> Expected:
        """Average the predictions over each unit's draws, weighted by its past."""
        past, parts = integration.past, []
        assert past is not None
        simulator = LaplaceImportance(
            integration.draws or _PAST_DRAWS, random_seed=integration.seed
        )
        with np.errstate(all="ignore"):
            own = self._integration(past.observed, past.values, simulator)[1]
            for sample in own.samples():
                block = sample.block
                shares = np.exp(sample.logs(block.terms(sample.points))[1])[..., None, None]
                here = self._of_units(values, slice(block.first, block.first + block.n_units))
                u, *errors = block.latents(sample.points)
                index = here.mu + (here.Z * u[..., None, :]).sum(axis=-1) + sum(errors)
                means = self.means(index, np.zeros(()), here)
                parts.append(np.where(shares > 0, shares * means, 0.0).sum(axis=0))
        return Expected(np.concatenate(parts), draws=own.count)

    def _of_units(self, values: Parameters[np.ndarray], units: slice) -> Parameters[np.ndarray]:
        declared: Iterable[Parameter] = self.parameters.values()
        return values.with_values(
            x[units] if x.ndim > len(own.names) and len(x) > 1 else x
            for x, own in zip(values, declared, strict=True)
        )


@dataclass(frozen=True)
class _Form:
    """What the graph of an Op's arguments depends on."""

    kind: type[MixedRV]
    settings: tuple[tuple[str, object], ...]
    shapes: tuple[tuple[int | None, ...], ...]
    op: MixedRV = field(compare=False)


@lru_cache(maxsize=8)
def _compiled(form: _Form) -> tuple[Integrand, Function]:
    value, *own = (pt.tensor(dtype="float64", shape=x) for x in form.shapes)
    given = form.op.with_flags(Parameters(own, form.op.parameters))
    integrand, arguments, _ = form.op._arguments(value, given)
    return integrand, compile_to_numpy([value, *own], arguments, rewrite=False)
