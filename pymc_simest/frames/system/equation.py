"""One equation of a system, as a user states it."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Literal

from numpy.typing import ArrayLike

from pymc_simest.distributions.system.form import KINDS
from pymc_simest.frames.family import require_one_of


@dataclass(frozen=True, eq=False)
class Equation:
    """An outcome with its own terms, for :func:`system_model`.

    Parameters
    ----------
    formula : str
        ``"outcome ~ terms"``. The left side may be an expression, such as ``log(wage)``. The terms
        may use the outcomes of other equations. A formula is Python code, so it must be trusted.
    kind : {"binary", "ordinal", "continuous", "censored", "interval"}
        How the latent outcome is seen. An ordinal equation has cutpoints in place of the constant.
        In an interval equation the left side is only a name.
    where : str or array_like of bool, optional
        The rows in which the outcome is seen: a column of flags, a condition such as
        ``"union == 0"``, or a flag for each row. If another outcome decides that, it is selection.
        In the other rows the outcome and its terms may be missing.
    lower, upper : number or str, optional
        A censored outcome's limits, on the scale of the left side. If neither is given, the lower
        one is 0. For an interval, the columns of its two ends. A missing end is open, and equal
        ends are an exact value. A column may also be an expression.
    name : str, optional
        What results call the equation. The default is the left side, followed by ``where`` if
        several equations share it.

    References
    ----------
    In the manual: :doc:`/systems`.

    Examples
    --------
    >>> wage = ps.Equation("log(wage) ~ educ + exper", "continuous", where="works")
    >>> wage.left
    'log(wage)'
    """

    formula: str
    kind: Literal["binary", "ordinal", "continuous", "censored", "interval"]
    _: KW_ONLY
    where: str | ArrayLike | None = None
    lower: float | str | None = None
    upper: float | str | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.formula, str) and "~" in self.formula and self.left):
            raise ValueError(f"formula must be a string like 'wage ~ educ'; got {self.formula!r}.")
        require_one_of("kind", self.kind, list(KINDS))
        limits = {k: x for k in ("lower", "upper") if (x := getattr(self, k)) is not None}
        for argument, limit in limits.items():
            if self.kind not in ("censored", "interval"):
                raise ValueError(
                    f"{argument}= applies to censored and interval outcomes, and not to a "
                    f"{self.kind} one. Omit it, or change the kind."
                )
            if not isinstance(limit, str | Real) or limit != limit:
                raise TypeError(f"{argument} must be a number or a column's name; got {limit!r}.")
        if self.kind == "interval" and sum(isinstance(x, str) for x in limits.values()) < 2:
            raise ValueError("An interval needs lower= and upper=, the columns of its two ends.")

    @property
    def left(self) -> str:
        """The formula's left side."""
        return self.formula.partition("~")[0].strip()

    @property
    def right(self) -> str:
        """Its right side."""
        return self.formula.partition("~")[2].strip()
