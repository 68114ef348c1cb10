"""Formulas over columns of any name."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence

import formulaic
import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from pymc_simest.errors import warn
from pymc_simest.frames.tables import columns as tables
from pymc_simest.frames.tables import syntax

FUNCTIONS = {"sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p, "offset": np.asarray}
"""Those that a formula may call, beside formulaic's own."""
ALIAS = re.compile(r"_column(\d+)_")
_AS_CATEGORY = re.compile(r"C\(_column(\d+)_ *[,)]")


def with_aliases(text: str, columns: list[str]) -> str:
    """Return an expression with an alias in place of each column's name."""
    bare = sorted((x for x in columns if not re.fullmatch(r"[\W\d]*", x)), key=len)[::-1]
    names = "|".join(map(re.escape, bare)) or "(?!)"
    pattern = rf"`([^`]*)`|(?<![\w.])({names})(?![\w.(]|\s*=(?!=))|{syntax.QUOTED}"

    def alias(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        return f"_column{columns.index(name)}_" if name in columns else match[0]

    return re.sub(pattern, alias, text)


def _aliased(text: object, columns: list[str]) -> list[str]:
    """Return a formula's two sides, with those aliases."""
    sides = with_aliases(text, columns).split("~", 1) if isinstance(text, str) else []
    if len(sides) != 2:
        raise ValueError(f"formula must be a string like 'choice ~ price + time'; got {text!r}.")
    return [side.strip() for side in sides]


def response_of(text: str, columns: Iterable[str]) -> str:
    """Return the column on the left of a formula, whatever is on its right."""
    columns = list(columns)
    left = _aliased(text, columns)[0]
    if not (response := ALIAS.fullmatch(left)):
        name = ALIAS.sub(lambda match: columns[int(match[1])], left)
        raise tables.lacks("The left of formula", name.strip("`"), columns)
    return columns[int(response[1])]


class Formula:
    """``response ~ part | part``. Formulaic sees only plain aliases of the ``columns``.

    Attributes
    ----------
    parts : list
        Each part's terms, without its constant or offsets.
    offsets : list
        The terms whose coefficient is 1.
    has_constant, states_constant : list of bool
        For each part that was written, whether it has a constant, and whether it spells it out.
    """

    def __init__(self, text: str, columns: Iterable[str], most_parts: int) -> None:
        self.columns = list(columns)
        self.response = response_of(text, self.columns)
        self._as_written: dict[str, str] = {}
        self._right = syntax.translated(_aliased(text, self.columns)[1])
        if unknown := re.search("`([^`]*)`", re.sub(syntax.QUOTED, "", self._right)):
            raise tables.lacks("formula", unknown[1], self.columns)
        try:
            self._tokens = syntax.split_parts(self._right)
            if len(self._tokens) > most_parts:
                raise ValueError(
                    f"formula has {len(self._tokens)} parts between |; give at most {most_parts}. "
                    "The column of the people or groups goes in unit=."
                )
            parsed = formulaic.Formula(self._right)
        except (FormulaicError, SyntaxError) as error:
            raise self.failure("read", error) from None
        parts = [parsed] if isinstance(parsed, formulaic.SimpleFormula) else list(parsed.root)
        self._require_columns(parts)
        self.has_constant = ["1" in map(str, part) for part in parts]
        self.states_constant = [syntax.states_constant(part) for part in self._tokens]
        self.parts = [[self._counting(x) for x in part if str(x) != "1"] for part in parts]
        self.offsets = [x for x in self.parts[0] if _is_offset(x)]
        self.parts[0] = [x for x in self.parts[0] if x not in self.offsets]
        self.parts += [[] for _ in range(most_parts - len(parts))]
        self._refuse_misplaced()
        for message in (x for part in self._tokens for x in syntax.lost_terms(part)):
            warn(self.restored(message))

    def _counting(self, term: Term) -> Term:
        """Return a term in which comparisons add up as numbers do."""
        factors = list(term.factors)
        for k, factor in enumerate(factors):
            if factor.eval_method is Factor.EvalMethod.PYTHON and (
                (text := syntax.counting_truths(factor.expr)) != factor.expr
            ):
                factors[k], self._as_written[text] = Factor(text, eval_method="python"), factor.expr
        return Term(factors)

    def _require_columns(self, parts: Sequence[formulaic.SimpleFormula]) -> None:
        for name in sorted(x for part in parts for x in part.required_variables):
            if (root := name.split(".")[0]) in self.columns and not syntax.hints(name):
                raise ValueError(
                    f"formula calls a method of {root!r}. Make the result a column, or use a "
                    f"function, such as center({root}) or one of NumPy's."
                )
            if not ALIAS.match(name) and root not in ("contr", *FUNCTIONS):
                error = tables.lacks("formula", str(name), self.columns)
                error.args = (error.args[0] + syntax.hints(self._right),)
                raise error

    def _refuse_misplaced(self) -> None:
        terms = [x for part in self.parts for x in part]
        if self.response in self.variables([*terms, *self.offsets]):
            raise ValueError(f"formula has {self.response!r} on both sides. Drop it on the right.")
        if misplaced := [x for x in terms if re.search(r"\boffset\(", str(x))]:
            raise ValueError(
                f"formula has {self.restored(str(misplaced[0]))}, but an offset must be a term of "
                "its own, in the first part. Put any sign or product inside it."
            )

    def failure(self, verb: str, error: Exception) -> ValueError:
        """Return the error for a formula that formulaic could not take."""
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n")[0].rstrip(".")
        hints = syntax.hints(self._right)
        return ValueError(f"formula cannot be {verb}.{hints} {self.restored(reason)}.")

    def alias(self, name: str) -> str:
        """Return what formulaic calls a column."""
        return f"_column{self.columns.index(name)}_"

    def as_written(self, text: str) -> str:
        """Undo what was changed in the terms, but for the aliases."""
        for changed, written in self._as_written.items():
            text = text.replace(changed, written)
        return text

    def restored(self, text: str) -> str:
        """Put the columns' names back."""
        return ALIAS.sub(lambda match: self.columns[int(match[1])], self.as_written(text))

    def variables(self, terms: Sequence[Term | str]) -> list[str]:
        """List the columns that some terms use."""
        return list(dict.fromkeys(self.columns[int(k)] for k in ALIAS.findall(str(list(terms)))))

    def marked(self, terms: Sequence[Term]) -> set[str]:
        """Return the columns that some terms put in ``C()``."""
        return {self.columns[int(k)] for k in _AS_CATEGORY.findall(str(list(terms)))}

    def unmarked(self, terms: Sequence[Term]) -> list[str]:
        """List the columns that some terms use outside ``C()``."""
        return self.variables([_AS_CATEGORY.sub("", str(list(terms)))])

    def bare(self, terms: Sequence[Term]) -> list[str]:
        """List the columns that are factors of some terms as they are, outside any function."""
        return self.variables([str(x) for t in terms for x in t.factors if ALIAS.fullmatch(str(x))])

    def sums_with(self, name: str) -> list[str]:
        """List the factors that add a column to another, or subtract them."""
        factors = (str(x) for part in (*self.parts, self.offsets) for t in part for x in t.factors)
        sums = (x for x in factors if re.search(" [-+] ", x) and len(self.variables([x])) > 1)
        return [x for x in sums if name in self.variables([x])]

    def warn_of_doubts(self, levels: Mapping[str, Sequence[Hashable]]) -> None:
        """Warn of a comparison with no known label, and of a slash between numbers."""
        for k, _, label in re.findall(r"""_column(\d+)_ *[=!]= *(["'])(.*?)\2""", self._right):
            if label not in (known := levels.get(name := self.columns[int(k)], [label])):
                warn(
                    f"formula compares {name!r} with {label!r}, which no row has. Its labels are "
                    f"{list(known)[:30]}. Correct that, or drop the comparison."
                )
        for pair in (x for part in self._tokens for x in syntax.ratios(part)):
            if not set(levels) & set(self.variables(pair)):
                a, b = map(self.restored, pair)
                warn(
                    f"In a formula {a} / {b} means {a} + {a}:{b}, and not their ratio. Write "
                    f"I({a} / {b}) for that, or else spell the two terms out."
                )


def _is_offset(term: Term) -> bool:
    return len(term.factors) == 1 and str(term.factors[0]).startswith("offset(")
