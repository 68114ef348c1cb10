"""PyMC models from a data frame and a formula."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtri

from pymc_simest.distributions.checks import kept_whole
from pymc_simest.distributions.counts.heterogeneous_poisson import HeterogeneousPoisson
from pymc_simest.distributions.covariance.correlation import (
    MultiperiodCovariance,
    ProbitCorrelation,
)
from pymc_simest.distributions.covariance.probit_covariance import ProbitCovariance
from pymc_simest.distributions.logit.mixed import MixedLogit
from pymc_simest.distributions.probit.multinomial import MultinomialProbit
from pymc_simest.distributions.probit.multiperiod import MultiperiodProbit
from pymc_simest.distributions.probit.multivariate import MultivariateProbit
from pymc_simest.frames.choice_terms import ChoiceFrame
from pymc_simest.frames.panel_rows import PanelFrame
from pymc_simest.frames.priors import WIDTH, Priors, coefficient_sds, typical_sizes
from pymc_simest.frames.reader import Frame
from pymc_simest.frames.tables.formulas import CONSTANT

_MOST_FULL, _MOST_DIMENSIONS, _MOST_RANDOM = 20, 200, 30
_SERIAL = ("effect", "ar1", "effect+ar1")
_AXES = {"X": ("term",), "X_random": ("random",)}


def _one_of(argument: str, value: Any, known: Sequence[str]) -> None:
    if value not in known:
        raise ValueError(f"{argument} must be one of {list(known)}; got {value!r}.")


def _refuse_size(count: int, most: int, what: str, remedy: str) -> None:
    if count > most:
        raise ValueError(f"The model would have {count} {what}, and the limit is {most}. {remedy}.")


def _coordinates(index: pd.Index) -> list[Any]:
    """Return labels that ArviZ can store."""
    if isinstance(index, pd.MultiIndex):
        return [", ".join(map(str, x)) for x in index]
    labels = index.tolist()
    return (
        labels
        if len({type(x) for x in labels}) == 1 and isinstance(labels[0], int | float)
        else index.astype(str).tolist()
    )


def _containers(frame: Frame, dims: tuple[str, ...], inner: tuple[str, ...]) -> dict[str, Any]:
    """Add the data to the model in context; ``dims`` are the outcome's."""
    arrays = frame.cells(frame.rows) | {"observed": frame.outcome}
    if len(dims) == 2:
        arrays = {
            k: frame.in_panel(x)
            for k, x in (arrays | {"present": np.ones(len(frame.outcome), bool)}).items()
        }
    frame.stored = {k: x.astype(np.int8) if x.dtype == bool else x for k, x in arrays.items()}
    frame.stored["observed"] = kept_whole("The outcome", arrays["observed"])
    own = {
        k: dims + (() if k in ("observed", "present") else inner + _AXES.get(k, ())) for k in arrays
    }
    return {k: pm.Data(k, x, dims=own[k]) for k, x in frame.stored.items()}


def _attach(frame: Frame, rv: Any) -> None:
    """Let predictions and fits find the frame."""
    op = rv.owner.op
    digest = hashlib.sha256(repr([op.name, op.settings, frame.labels, dict(frame.random)]).encode())
    for name in sorted({"X", "X_random"} & set(frame.stored)):
        # Rounding hides the last digits, in which machines differ.
        digest.update((frame.stored[name].astype("<f4") + 0).tobytes())
    frame.digest, op.frame = digest.hexdigest()[:16], frame


def _choice_scales(frame: ChoiceFrame) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms' prior sds, and their typical differences between alternatives."""
    X, offered = frame.design(frame.rows), frame.offered(frame.rows)
    gaps = X - X[np.arange(len(X)), offered.argmax(axis=1)][:, None]
    levels = np.array(
        [np.median(gaps[own, j], axis=0) for j, own in enumerate(offered.T) if own.any()]
    )
    about = [
        gaps[own, j] - np.median(gaps[own, j], axis=0)
        for j, own in enumerate(offered.T)
        if own.any()
    ]
    sizes = np.minimum(
        typical_sizes(gaps[offered]),
        np.where(np.vstack(about).any(axis=0), typical_sizes(np.vstack(about)), np.inf),
    )
    return coefficient_sds(sizes, np.abs(levels).max(axis=0), frame.constants()), sizes


def choice_model(
    data: Any,
    formula: str,
    *,
    case: str | Sequence[str] | None = None,
    alternative: str | None = None,
    base: Any = None,
    none: Any = None,
    alternatives: Sequence[Any] | None = None,
    available: str | None = None,
    unit: str | Sequence[str] | None = None,
    time: str | None = None,
    family: str | None = None,
    structure: str | None = None,
    serial: str = "effect+ar1",
    random: Sequence[str] | Mapping[str, str] | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    simulator: Any = None,
) -> pm.Model:
    """Build a multinomial probit, a multiperiod probit or a mixed logit from a data frame.

    Parameters
    ----------
    data : pandas or polars DataFrame
        Long, with a row for each case and alternative on offer; or wide, with a row for each case
        and columns such as ``price.bus``, ``price_bus`` or ``bus_price``.
    formula : str
        ``"choice ~ generic | case-specific | alternative-specific"``. Constants are included
        unless the first or second part has ``0``. The choice is a flag, or the chosen label.
    case, alternative : str
        The columns that identify a choice, and a row's alternative. Without ``alternative`` the
        data are wide.
    base : label, optional
        The alternative whose constant and case-specific coefficients are 0; by default the first.
    none : label, optional
        An alternative without attributes, which are zero or missing in its rows. One named "none",
        "neither", "outside" or the like is recognised.
    alternatives : list, optional
        Their order; the default is that of their categories, or sorted. In a probit the first
        after the base sets the scale.
    available : str, optional
        A column of flags, false where an alternative is not on offer.
    unit, time : str, optional
        The person who chooses repeatedly, and when.
    family : {"probit", "multiperiod", "mixed_logit"}, optional
        By default ``random`` means a mixed logit, and otherwise ``time`` a multiperiod probit.
    structure : str, optional
        In a probit, that of :func:`ProbitCovariance`; ``"full"`` by default. In a mixed logit,
        ``"diagonal"`` by default, or ``"full"`` for correlated coefficients.
    serial : {"effect+ar1", "effect", "ar1"}
        How a multiperiod probit's errors last.
    random : list of terms, or dict of "normal" or "lognormal" by term
        The random coefficients of a mixed logit.
    priors : dict, optional
        Replacements for ``beta``, ``cov``, ``mean``, ``sd`` or ``corr``: each a ``.dist()``, or a
        function of a name and ``dims``.
    missing : {"error", "drop"}
        With ``"drop"``, cases with a missing value are left out, and a warning counts them.
    simulator : optional
        As for the distribution.

    Returns
    -------
    pymc.Model
        Its observed variable is ``choice``.
    """
    family = family or ("mixed_logit" if random else "multiperiod" if time else "probit")
    _one_of("family", family, ("probit", "multiperiod", "mixed_logit"))
    _one_of("serial", serial, _SERIAL)
    logit, lasting = family == "mixed_logit", family == "multiperiod"
    if logit != bool(random):
        raise ValueError("random= and family='mixed_logit' go together. Give both, or neither.")
    if (lasting and (unit is None or time is None)) or (time is not None and unit is None):
        raise ValueError("Choices over time need both unit= and time=.")
    structure = structure or ("diagonal" if logit else "full")
    columns: dict[str, Any] = {
        "case": case,
        "alternative": alternative,
        "available": available,
        "unit": unit,
        "time": time,
    }
    frame = ChoiceFrame(
        data, formula, alternatives=alternatives, base=base, none=none, missing=missing, **columns
    )
    frame.arrange("any" if logit else None if not lasting else "grid" if "ar1" in serial else "any")
    frame.set_random(random)
    size, n_periods = len(frame.alternatives), len(frame.periods)
    if logit:
        _one_of("structure", structure, ("diagonal", "full"))
        _refuse_size(
            len(frame.random), _MOST_RANDOM, "random coefficients", "Make some of them fixed"
        )
    else:
        smaller = (
            "Use structure='factor' or 'iid', merge alternatives, or fit a mixed logit with random="
        )
        _refuse_size(
            size * (structure == "full"),
            _MOST_FULL,
            "alternatives under a full covariance",
            smaller,
        )
        _refuse_size(
            n_periods * (size - 1),
            _MOST_DIMENSIONS,
            "dimensions in each integral",
            "Use fewer periods or alternatives, or fit a mixed logit with random=",
        )

    dims = ("case",) if family == "probit" else ("unit", "period")
    fixed = ~np.isin(frame.labels, list(frame.random))
    labels = _coordinates(pd.Index(frame.alternatives))
    coords = dict(zip(dims, (_coordinates(frame.unit_labels), frame.periods), strict=False))
    coords |= {"alternative": labels, "other_alternative": labels}
    coords |= {"term": np.array(frame.labels)[fixed].tolist()} if fixed.any() else {}
    coords |= {"random": list(frame.random), "other_random": list(frame.random)} if logit else {}
    (sds, sizes), prior = _choice_scales(frame), Priors(priors)
    with pm.Model(coords=coords, model=None) as model:
        arrays = _containers(frame, dims, ("alternative",))
        mu = (
            arrays["X"] @ prior("beta", partial(pm.Normal, sigma=sds[fixed]), "term")
            if fixed.any()
            else 0
        )
        options: dict[str, Any] = {
            k: arrays[k] for k in ("available", "present", "observed") if k in arrays
        }
        options |= {"simulator": simulator, "dims": dims}
        pair = "alternative", "other_alternative"
        if logit:
            tastes = _random_coefficients(frame, prior, sds[~fixed], sizes[~fixed], structure)
            rv = MixedLogit("choice", arrays["X_random"], mu=mu, **tastes, **options)
        elif lasting:
            default = partial(
                MultiperiodCovariance,
                n_alternatives=size,
                n_periods=n_periods,
                structure=serial,
                within=structure,
            )
            rv = MultiperiodProbit("choice", mu, prior("cov", default, pair), **options)
        else:
            default = partial(ProbitCovariance, n_alternatives=size, structure=structure)
            rv = MultinomialProbit("choice", mu, prior("cov", default, pair), **options)
    prior.finish()
    _attach(frame, rv)
    return model


def _random_coefficients(
    frame: Frame, prior: Priors, sds: np.ndarray, sizes: np.ndarray, structure: str
) -> dict[str, Any]:
    lognormal = np.array([kind == "lognormal" for kind in frame.random.values()])
    centre = np.where(lognormal, -np.log(sizes) - 1, 0)
    tastes = {
        "mean": prior(
            "mean", partial(pm.Normal, mu=centre, sigma=np.where(lognormal, 2, sds)), "random"
        ),
        "sd": prior(
            "sd", partial(pm.HalfNormal, sigma=np.where(lognormal, 1, 1 / sizes)), "random"
        ),
        "lognormal": lognormal,
    }
    if structure == "full":
        tastes["corr"] = prior(
            "corr", partial(ProbitCorrelation, n=len(sds)), ("random", "other_random")
        )
    return tastes


def panel_model(
    data: Any,
    formula: str,
    *,
    unit: str | Sequence[str],
    time: str,
    family: str,
    structure: str = "effect",
    effect: Literal["normal", "gamma"] = "normal",
    exposure: str | None = None,
    priors: Mapping[str, Any] | None = None,
    missing: str = "error",
    simulator: Any = None,
) -> pm.Model:
    """Build a Poisson, binary probit or ordinal probit panel from a data frame.

    Parameters
    ----------
    data : pandas or polars DataFrame
        A row for each unit and time, in any order; there may be gaps.
    formula : str
        ``"outcome ~ terms"``. An ordinal model has cutpoints in place of the constant.
    unit, time : str
        The identifying columns. Times are numbers, dates, periods or ordered categories; one
        period is the largest step that divides all their differences.
    family : {"poisson", "probit", "ordinal"}
    structure : {"effect", "ar1", "effect+ar1", "full"}
        How a unit's errors are correlated; ``"full"`` is for the probits.
    effect : {"normal", "gamma"}
        The distribution of a Poisson model's effect.
    exposure : str, optional
        A column by which a Poisson model's rate is multiplied.
    priors : dict, optional
        Replacements for ``beta``, ``sigma_u``, ``rho``, ``sigma_e``, ``corr`` or ``cutpoints``:
        each a ``.dist()``, or a function of a name and ``dims``.
    missing : {"error", "drop"}
        With ``"drop"``, rows with a missing value are left out, and a warning counts them.
    simulator : optional
        As for the distribution.

    Returns
    -------
    pymc.Model
        Its observed variable is ``outcome``.
    """
    _one_of("family", family, ("poisson", "probit", "ordinal"))
    counts = family == "poisson"
    _one_of("structure", structure, _SERIAL if counts else (*_SERIAL, "exchangeable", "full"))
    if not counts and (exposure is not None or effect != "normal"):
        raise ValueError("exposure and effect apply to family='poisson'. Omit them.")
    spacing = "grid" if "ar1" in structure else "distinct" if structure == "full" else "any"
    frame = PanelFrame(
        data,
        formula,
        unit=unit,
        time=time,
        family=family,
        exposure=exposure,
        missing=missing,
        spacing=spacing,
    )
    n_periods, cells = len(frame.periods), frame.cells(frame.rows)
    if not counts:
        _refuse_size(
            n_periods * (structure == "full"),
            _MOST_FULL,
            "periods under a full correlation",
            "Use structure='effect+ar1'",
        )
        _refuse_size(
            n_periods, _MOST_DIMENSIONS, "periods in each integral", "Use fewer or longer periods"
        )
    constants, levels = np.equal(frame.labels, CONSTANT), np.median(cells["X"], axis=0)
    sizes = typical_sizes(cells["X"] - levels)
    sds, prior, dims = coefficient_sds(sizes, levels, constants), Priors(priors), ("unit", "period")
    coords = {
        "unit": _coordinates(frame.unit_labels),
        "period": frame.periods,
        "term": frame.labels,
    }
    with pm.Model(coords=coords, model=None) as model:
        arrays, centre = _containers(frame, dims, ()), 0.0
        if counts:
            exposed = np.exp(cells.get("log_exposure", np.zeros(len(frame.outcome)))).sum()
            centre = np.log((frame.outcome.sum() + 0.5) / exposed)
        mu = arrays["X"] @ prior(
            "beta", partial(pm.Normal, mu=centre * constants, sigma=sds), "term"
        )
        options = {
            "present": arrays["present"],
            "observed": arrays["observed"],
            "simulator": simulator,
            "dims": dims,
        }
        if counts:
            defaults = {"sigma_u": pm.HalfNormal} if "effect" in structure else {}
            if "ar1" in structure:
                defaults |= {
                    "rho": partial(pm.Uniform, lower=-1, upper=1),
                    "sigma_e": pm.HalfNormal,
                }
            options |= {name: prior(name, default) for name, default in defaults.items()}
            rv = HeterogeneousPoisson(
                "outcome", mu + arrays["log_exposure"] if exposure else mu, effect=effect, **options
            )
        else:
            model.add_coord("other_period", frame.periods)
            corr = prior(
                "corr",
                partial(ProbitCorrelation, n=n_periods, structure=structure),
                ("period", "other_period"),
            )
            if family == "ordinal":
                model.add_coord(
                    "cut",
                    [
                        f"{a} | {b}"
                        for a, b in zip(frame.outcomes, frame.outcomes[1:], strict=False)
                    ],
                )
                default = partial(
                    _cutpoints, frame.outcome, WIDTH * np.hypot(2, np.linalg.norm(levels / sizes))
                )
                options["cutpoints"] = prior("cutpoints", default, "cut")
            rv = MultivariateProbit("outcome", mu, corr, **options)
    prior.finish()
    _attach(frame, rv)
    return model


def _cutpoints(outcome: np.ndarray, sd: float, name: str, dims: str) -> Any:
    """Add rising cutpoints, near those that the categories' shares alone would give."""
    guess = ndtri(np.cumsum(np.bincount(outcome))[:-1] / len(outcome))
    parts = [pm.Normal(f"{name}_first", guess[0], sd)[None]]
    if len(guess) > 1:
        parts.append(pm.LogNormal(f"{name}_gaps", np.log(np.diff(guess)), 1.0))
    return pm.Deterministic(name, pt.cumsum(pt.concatenate(parts)), dims=dims)
