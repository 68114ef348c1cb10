"""Running the checks on a family."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Literal

from pymc_simest.conformance import data_checks, distribution_checks, estimator_checks
from pymc_simest.conformance.subject import DoesNotApply, Subject
from pymc_simest.conformance.system_subject import SystemSubject
from pymc_simest.errors import FitWarning
from pymc_simest.frames.family import Family
from pymc_simest.frames.system.equation import Equation

Check = Callable[[Subject], None]
GROUPS: Mapping[str, Sequence[Check]] = {
    "distribution": (
        distribution_checks.probabilities_sum_to_one,
        distribution_checks.draws_match_the_log_probability,
        distribution_checks.scores_of_the_draws_have_mean_zero,
        distribution_checks.gradients_match_differences,
        distribution_checks.simulations_follow_the_simulator,
    ),
    "predictions": (
        distribution_checks.predictions_match_draws,
        distribution_checks.effects_match_differences,
    ),
    "classical": (
        estimator_checks.msl_finds_the_truth,
        estimator_checks.msm_agrees,
        estimator_checks.mss_agrees,
    ),
    "samplers": (
        estimator_checks.importance_sampling_agrees,
        estimator_checks.nuts_agrees,
        estimator_checks.gibbs_agrees,
        estimator_checks.pseudo_marginal_agrees,
    ),
    "data": (
        data_checks.row_order_is_moot,
        data_checks.foreign_results_are_refused,
        data_checks.set_data_is_followed,
        data_checks.survives_pickling_and_saving,
        data_checks.fitting_leaves_the_model_alone,
    ),
}


def check_family(
    family: Family | Sequence[Equation],
    *,
    groups: Sequence[str] = tuple(GROUPS),
    truth: Mapping[str, object] | None = None,
    response: Literal["choice", "rank"] = "choice",
    random_seed: int = 0,
) -> dict[str, str]:
    """Run the conformance suite on a family, with a table that is simulated from it.

    The table has 900 cases, or 300 units over 3 periods with gaps. Its terms are ``x`` and ``z``,
    and its column ``trait`` describes a unit.

    Parameters
    ----------
    family : Family, or list of Equation
        An object, with its options; or a system's equations, each of which has the term ``x``.
    groups : list of str
        Out of ``"distribution"``, ``"predictions"``, ``"classical"``, ``"samplers"`` and
        ``"data"``. The default is all; the samplers take the longest.
    truth : dict, optional
        Values of free variables at which to simulate. The others lie near their priors' centres.
    response : {"choice", "rank"}
        As for ``choice_model``.
    random_seed : int
        Fixes the table and every draw.

    Returns
    -------
    dict
        For each check, ``"passed"``, or why it does not apply.

    Raises
    ------
    AssertionError
        If any check fails, with what each of those found.

    References
    ----------
    In the manual: :doc:`/extending`.

    Examples
    --------
    >>> found = ps.extend.check_family(ps.families.Logit(), groups=["distribution"])
    >>> found["probabilities_sum_to_one"]
    'passed'
    """
    is_system = isinstance(family, list | tuple) and all(isinstance(x, Equation) for x in family)
    if not (is_system or isinstance(family, Family)):
        raise TypeError(f"family must be an object, such as families.Logit(); got {family!r}.")
    groups = [groups] if isinstance(groups, str) else groups
    if unknown := [name for name in groups if name not in GROUPS]:
        raise ValueError(f"groups has {unknown}. Choose from {list(GROUPS)}.")
    outcomes, failures = {}, []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the checks read the fits' problems
        if isinstance(family, Family):
            subject = Subject(family, truth or {}, random_seed, response == "rank")
        else:
            subject = SystemSubject(family, truth or {}, random_seed)
        for check in (check for name in groups for check in GROUPS[name]):
            try:
                check(subject)
                outcomes[check.__name__] = "passed"
            except DoesNotApply as reason:
                outcomes[check.__name__] = f"does not apply, as {reason}"
            except AssertionError as failure:
                failures.append(f"{check.__name__}: {failure}")
    if failures:
        raise AssertionError("\n".join([f"{family!r} fails {len(failures)} checks.", *failures]))
    return outcomes
