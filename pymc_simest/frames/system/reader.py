"""A table as a system of equations reads it."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from pymc_simest.distributions.system.form import CATEGORICAL, Form
from pymc_simest.errors import listed, warn
from pymc_simest.frames.layout import Layout
from pymc_simest.frames.memory import require_room
from pymc_simest.frames.priors import Scales, typical_sizes
from pymc_simest.frames.reader import BY_ROW, Reader, Rows
from pymc_simest.frames.system.equation import Equation
from pymc_simest.frames.system.equation_reader import EquationReader, flag_column
from pymc_simest.frames.system.paths import Source
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables.doubts import Doubts
from pymc_simest.frames.tables.terms import CONSTANT, count_columns

_FEWEST_FILLED = 10  # fewer rows may share a value by chance


def _names(equations: Sequence[Equation]) -> list[str]:
    lefts, names = [x.left.strip("`") for x in equations], []
    for k, (equation, left) in enumerate(zip(equations, lefts, strict=True)):
        regime = (
            f"if {equation.where}"
            if isinstance(equation.where, str)
            else lefts[: k + 1].count(left)
        )
        names.append(equation.name or (left if lefts.count(left) == 1 else f"{left} {regime}"))
    if twice := [x for x in names if names.count(x) > 1]:
        raise ValueError(f"Two equations are named {twice[0]!r}. Drop one, or give each a name=.")
    return names


def _flags(where: object, index: pd.Index | None, n_rows: int) -> pd.Series:
    """Return ``where`` as a column. A Series is matched to the table by its index."""
    own = tables.index_of(where)
    if isinstance(where, pd.Series) and own is not None and index is not None and own.is_unique:
        where = where.loc[index] if len(own) == n_rows and index.isin(own).all() else where
    if np.shape(flags := np.asarray(where)) != (n_rows,):
        raise ValueError(
            f"where has shape {flags.shape}. Give a column's name, a condition, or a flag for each "
            f"of the {n_rows} rows."
        )
    return pd.Series(flags, name="where")


class SystemReader(Reader):
    """The arguments are those of ``system_model``.

    Attributes
    ----------
    equations : list of EquationReader
    seen, values : ndarray
        For the fitted rows, (N, E) marks of the outcomes that are seen, and those outcomes.
    form : Form
        What the distribution needs to know. Intervals from one list of brackets are ordinal there.
    regimes : dict
        The positions of the equations that share each left side.
    owners : ndarray
        The equation of each term.
    """

    time, step = None, None

    def __init__(
        self, data: object, equations: Sequence[Equation], missing: str, as_is: str | Sequence[str]
    ) -> None:
        table, self.units = tables.as_table(data), []
        self.n_given, self.given_index = len(table), tables.index_of(data)
        self.doubts = Doubts(tables.require_columns(table, "as_is", as_is))
        self.regimes: dict[str, list[int]] = {}
        for k, equation in enumerate(equations):
            self.regimes.setdefault(equation.left.strip("`"), []).append(k)
            if not isinstance(equation.where, str | None):
                table[flag_column(k)] = _flags(equation.where, self.given_index, len(table))
        named = enumerate(zip(equations, _names(equations), strict=True))
        self.equations = [EquationReader(x, k, name, table) for k, (x, name) in named]
        self._refuse_circles()
        table = self._complete(table, missing)
        seen = self.seen_in(table)
        self._refuse_unseen_and_overlaps(table, seen)
        n_terms = sum(count_columns(x.formula, x.formula.parts[0], table) for x in self.equations)
        require_room({"rows": len(table), "terms": n_terms + 1}, "Use fewer categories.")
        for reader, own in zip(self.equations, seen.T, strict=True):
            reader.side.learn(table[own])
            reader.learn_terms(table, own, self.doubts)
        values = self.outcomes_in(table, seen)
        self._learn_form(table, seen, values)
        self._learn_labels()
        self._warn_of_doubts(table, seen)
        self._warn_of_fillers(seen, values)

        # Rows go by their content, so that their order is moot.
        X = np.nan_to_num(self.matrix(self._rows(table)))
        order = np.lexsort([*X.T, *self.limits(table, seen).reshape(-1, len(table)), *values.T])
        self.rows, self.seen, self.values = (
            self._rows(table.iloc[order]),
            seen[order],
            values[order],
        )
        self.layout = Layout(np.arange(len(table)), self.rows.index)

    @staticmethod
    def _rows(table: pd.DataFrame) -> Rows:
        zeros = np.zeros(len(table), int)
        return Rows(table, np.arange(len(table)), zeros, table.index.rename(BY_ROW), zeros)

    def _made_from(self, column: str) -> list[int]:
        """List the equations whose outcome is a function of one column alone."""
        own = (x for x in self.equations if x.side.left and x.side.variables == [column])
        return [x.position for x in own]

    def _refuse_circles(self) -> None:
        """Require that the columns which the equations use can be put in an order."""
        self._parents: list[set[int]] = []
        for equation in self.equations:
            own, where = set(equation.side.variables), equation.where
            if equation.side.left and len(own) == 1 and own <= set(equation.variables):
                raise ValueError(f"formula has {own.pop()!r} on both sides. Drop it on the right.")
            used = {*equation.variables, *(set(where.variables) - own if where else ())}
            self._parents.append({k for name in used for k in self._made_from(name)})
        for k, equation in enumerate(self.equations):
            if k in (later := self._after(k)):
                circle = [self.equations[j].name for j in sorted(later) if k in self._after(j)]
                raise ValueError(
                    f"The outcomes {circle} lead in a circle: {equation.name!r} acts on itself "
                    "through the others' terms or where=. The system must be recursive. Leave one "
                    "of those terms out, or replace it by the terms of its equation."
                )

    def _after(self, position: int) -> set[int]:
        """Return the equations on which an outcome acts, at any remove."""
        found: set[int] = set()
        for _ in self.equations:
            found |= {k for k, own in enumerate(self._parents) if own & {position, *found}}
        return found

    def seen_in(self, table: pd.DataFrame) -> np.ndarray:
        """Mark the outcomes that are seen."""
        return np.transpose([x.marks(table) == 1 for x in self.equations])

    def _complete(self, table: pd.DataFrame, missing: str) -> pd.DataFrame:
        """Refuse or drop the rows that lack something which an equation needs."""
        holes = pd.DataFrame(index=table.index)
        for equation, seen in zip(self.equations, self.seen_in(table).T, strict=True):
            lacking = equation.side.missing(table).mul(seen, axis=0)
            if missing == "error":
                said = "where= says that it is seen there. Narrow that"
                remedy = said if equation.where else "If it is seen in some rows only, give where="
                remedy = f"It is the outcome {equation.name!r}. {remedy}, or pass missing='drop'."
                tables.refuse_missing(table, remedy, lacking)
            where = equation.where.variables if equation.where else []
            # A condition on an outcome that is not seen is false.
            plain = [x for x in where if not (self._made_from(x) or x in equation.side.variables)]
            terms = table[equation.variables].isna().mul(seen, axis=0)
            for name in (
                x for x in equation.variables if missing == "error" and self._made_from(x)
            ):
                remedy = (
                    f"{equation.name!r} is seen there, and has that outcome as a term. Narrow its "
                    "where= to the rows in which both are seen."
                )
                unseen = ~np.any(
                    [self.equations[k].marks(table) == 1 for k in self._made_from(name)], axis=0
                )
                tables.refuse_missing(table, remedy, terms[[name]].mul(unseen, axis=0))
            for part in (lacking, terms, table[plain].isna()):
                holes = holes.assign(**{k: x | holes.get(k, False) for k, x in part.items()})
        return tables.without_missing(table, holes, table.index.to_numpy(), missing, "rows")

    def _refuse_unseen_and_overlaps(self, table: pd.DataFrame, seen: np.ndarray) -> None:
        for equation, own in zip(self.equations, seen.T, strict=True):
            if not own.any():
                raise ValueError(f"where= is false in every row for {equation.name!r}. Correct it.")
        for left, group in self.regimes.items():
            if (twice := seen[:, group].sum(axis=1) > 1).any():
                raise ValueError(
                    f"Several equations explain {left!r} in row {table.index[twice].min()}. Give "
                    "each a where=, so that a row is in one regime at most."
                )
            if len({self.equations[k].kind for k in group}) > 1:
                raise ValueError(f"The equations of {left!r} differ in kind. Give them the same.")

    def outcomes_in(self, table: pd.DataFrame, seen: np.ndarray) -> np.ndarray:
        """Return (N, E) outcomes, with 0 where they are not seen."""
        values = np.zeros(seen.shape)
        for k, equation in enumerate(self.equations):
            values[seen[:, k], k] = equation.side.values(table[seen[:, k]])
        return values

    def _learn_form(self, table: pd.DataFrame, seen: np.ndarray, values: np.ndarray) -> None:
        sources = [
            Source(k, x.side.variables[0], x.side, values[:, k], seen[:, k], x.marks)
            for k, x in enumerate(self.equations)
            if k in self._made_from(x.side.variables[0])
        ]
        for k, equation in enumerate(self.equations):
            equation.learn_paths(table, seen[:, k], sources)
            equation.learn_gate(table, seen[:, k], sources, self._after(k))
            own_terms = {x.position: x.variables for x in self.equations}
            equation.warn_of_derived(table, seen[:, k], sources, own_terms)
            self._parents[k] |= set(equation.gate.sources if equation.gate else ())
        self.form = Form(
            tuple(x.kind if x.side.brackets is None else "ordinal" for x in self.equations),
            tuple(found.path for x in self.equations for found in x.dependences.values()),
            tuple(x.gate for x in self.equations if x.gate),
        )

    def _learn_labels(self) -> None:
        equations = self.equations
        self.labels = [f"{x.name}: {label}" for x in equations for label in x.labels]
        self.owners = np.array([x.position for x in equations for _ in x.labels], int)
        self.endogenous = np.array(
            [k in x.dependences for x in equations for k in range(len(x.labels))]
        )
        """Marks the terms that use other outcomes, in the order of the form's paths."""
        if not self.labels:
            raise ValueError("The formulas give no term. Add a covariate, or keep a constant.")
        columns = dict.fromkeys(name for x in equations for name in x.variables)
        self.variables = [x for x in columns if not self._made_from(x)]
        self.levels = {}
        for name, levels in (pair for x in equations for pair in x.terms.levels.items()):
            self.levels[name] = max(self.levels.get(name, ()), levels, key=len)

    def _warn_of_doubts(self, table: pd.DataFrame, seen: np.ndarray) -> None:
        used: dict[str, np.ndarray] = {}
        for equation, own in zip(self.equations, seen.T, strict=True):
            outcome = [] if equation.kind in ("censored", "interval") else equation.side.variables
            for name in (*equation.variables, *outcome):
                used[name] = used.get(name, own) | own
        ordinal = {x.side.variables[0] for x in self.equations if x.kind == "ordinal"}
        for name, rows in used.items():
            self.doubts.about_values(table[name][rows], ordinal=name in ordinal)
        self.revealed = seen.T @ seen
        """Marks the pairs of outcomes that some row has together."""
        self._notes = {}
        names = [x.name for x in self.equations]
        if pairs := [
            f"{names[j]!r} and {names[k]!r}" for j, k in np.argwhere(np.triu(~self.revealed))
        ]:
            self._notes["correlations left out"] = listed(pairs)
            warn(
                f"No row has both {listed(pairs)}, so the data say nothing of that correlation. It "
                "is left out of the model; the other parameters do not depend on it."
            )
        for equation in self.equations:
            self._note_lack_of_exclusion(equation)

    def _warn_of_fillers(self, seen: np.ndarray, values: np.ndarray) -> None:
        """Warn of a continuous outcome that has one value throughout a binary one's category."""
        continuous, binary = (
            [x for x in self.equations if x.kind == kind] for kind in ("continuous", "binary")
        )
        for equation, other, category in product(continuous, binary, (0, 1)):
            k, j = equation.position, other.position
            own = values[seen[:, k] & seen[:, j] & (values[:, j] == category), k]
            doubted = not set(equation.side.variables) & set(self.doubts.as_is)
            if doubted and len(own) >= _FEWEST_FILLED and not np.ptp(own):
                warn(
                    f"{equation.name!r} is {own[0]:g} in all {len(own)} rows where {other.name!r} "
                    f"is {category}, and was taken as data there. If it is not seen in those rows, "
                    "give its equation a where=; if that is a limit, use kind='censored'; if it is "
                    "real, name the column in as_is=."
                )

    def _note_lack_of_exclusion(self, equation: EquationReader) -> None:
        for parent in self.form.parents(equation.position):
            earlier = {x for k in self.form.behind([parent]) for x in self.equations[k].variables}
            if not (earlier & set(self.variables)) - set(equation.variables):
                name, selects = (
                    self.equations[parent].name,
                    parent not in self.form.parents(equation.position, gates=False),
                )
                self._notes[f"no excluded term for {equation.name}"] = f"in the equation of {name}"
                warn(
                    f"Every column in the equation of {name!r} is also in that of "
                    f"{equation.name!r}. Without an excluded term, at most the model's form "
                    f"identifies the {'selection' if selects else 'effect'}, so the estimates are "
                    f"fragile. Add a variable that moves {name!r} alone."
                )

    def notes(self) -> dict[str, str]:
        lower, upper = self.limits(self.rows.table, self.seen).swapaxes(1, 2)
        at_limit = self.seen & ((self.values == lower) | (self.values == upper))
        found = {}
        for k, equation in enumerate(self.equations):
            text = f"{equation.kind}, seen in {self.seen[:, k].sum()} rows"
            if equation.kind == "censored":
                text += f", {at_limit[:, k].sum()} of them at a limit"
            if equation.gate:
                text += (
                    f", selected by {listed(self.equations[j].name for j in equation.gate.sources)}"
                )
            found[f"equation {equation.name}"] = text
        return found | self._notes

    def read(self, data: object, with_outcome: bool = False) -> Rows:
        table = tables.as_table(data)
        tables.require_columns(table, "The model", self.variables)
        if with_outcome:
            return self._examine_new(self._rows(self._complete(table, "error")))
        for name in self.variables:
            # What an equation can lack where it is not seen, it can lack in a scenario too.
            users = [x for x in self.equations if name in x.variables]
            if any(x.where is None for x in users):
                tables.refuse_missing(table[[name]], "Fill it in, or drop the row.")
            if name in self.levels:
                known = tables.levels_of(self.rows.table[name])
                tables.codes_in(table[name].dropna(), known)
        return self._examine_new(self._rows(table))

    def matrix(self, rows: Rows) -> np.ndarray:
        """Return all equations' terms side by side, with NaN where a row lacks one."""
        return np.hstack([x.matrix(rows.table) for x in self.equations])

    def offset(self, rows: Rows, minus_infinity: bool = False) -> np.ndarray:
        return np.transpose([x.offsets.where_known(rows.table).sum(axis=1) for x in self.equations])

    @property
    def limited(self) -> list[int]:
        """The equations whose limits the distribution needs."""
        return [k for k, kind in enumerate(self.form.kinds) if kind in ("censored", "interval")]

    def limits(self, table: pd.DataFrame, seen: np.ndarray | None = None) -> np.ndarray:
        """Return (2, E, N) limits. Intervals have theirs only where they are ``seen``."""
        limits = np.empty((2, len(self.equations), len(table)))
        limits[0], limits[1] = -np.inf, np.inf
        for k in self.limited:
            if self.equations[k].kind == "censored":
                limits[:, k] = self.equations[k].side.limits(table)
            elif seen is not None:
                limits[:, k, seen[:, k]] = self.equations[k].side.limits(table[seen[:, k]])
        return limits

    def latent_scale(self, k: int) -> tuple[float, float]:
        """Return a typical level of an equation's latent outcome, and its spread."""
        if (equation := self.equations[k]).kind in CATEGORICAL:
            return 0.0, 1.0
        values = equation.side.typical_values(self.rows.table[self.seen[:, k]])
        values = values - self.offset(self.rows)[self.seen[:, k], k]
        return float(values.mean()), float(values.std()) or 1.0

    def scales(self) -> Scales:
        blocks = [
            x.terms.matrix(self.rows.table[own])[:, len(x.terms.labels) - len(x.labels) :]
            for x, own in zip(self.equations, self.seen.T, strict=True)
        ]
        levels = [np.median(X, axis=0) for X in blocks]
        sizes = [typical_sizes(X - level) for X, level in zip(blocks, levels, strict=True)]
        constants = [label == CONSTANT for x in self.equations for label in x.labels]
        return Scales(np.hstack(sizes), np.hstack(levels), np.array(constants))
