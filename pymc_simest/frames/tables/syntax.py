"""Formulas in the syntax of R or Stata, and those that do not mean what they seem to.

The texts here are a formula's right side, with its columns under plain aliases.
"""

import ast
import re
from collections.abc import Iterator

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize

QUOTED = r"""\"[^"]*"|'[^']*'"""
_NAME = r"[\w.]+"
_FOREIGN = {
    r"\^": "In Python a power is **, as in I(x**2).",
    r"\bi\d*\.\w|\bib\w+\.\w": "For Stata's i.x, write C(x).",
    r"#|\bc\.\w": "For Stata's c.x#c.z write x:z, for x##z write x * z, and for a square I(x**2).",
    r"\b[LFDlfd]\d*\.\w|\b(lag|lead|diff)\(": "Make lags a column, as with groupby(unit).shift().",
    r"\brelevel\(|\bref *=": "To choose the base level, write C(x, contr.treatment('a')).",
    r"\bifelse\(": "For R's ifelse, write np.where.",
    r"\bc\(": "For R's c(1, 2), write [1, 2].",
    r"%in%|\bin +[\[(]": "To test for several values, write I(np.isin(x, [1, 2])).",
    r"&|\([^()]*\||~|!(?!=)|\b(and|or|not)\b": (
        "Join comparisons, each in brackets, as in I((a == 1) & (b == 0)) or I((a > 0) | (b > 0))."
    ),
    r"\blog\([^()]*,": "For another base, write log10(x) or log2(x).",
    r"\b(TRUE|FALSE)\b": "Python writes True and False.",
    r"\bas\.(numeric|integer)\(": "Convert the column beforehand, as with pd.to_numeric.",
    r"\bln\(": "For Stata's ln, write log.",
    r"\b(ns|s)\(": "For a spline, write cr(x, df=4) or bs(x, df=4).",
    r"(?<![\w.])\.(?![\w.])": "R's . for all other columns is not read: list the terms.",
    rf"{_NAME} +(?!(and|or|not|in|if|else)\b)[^\W\d]": "Put + between the terms.",
}


def translated(text: str) -> str:
    """Write R's ``factor(x)`` as ``C(x)``."""
    pattern = rf"{QUOTED}|(?<![\w.])((?:as\.)?factor\()"
    return re.sub(pattern, lambda match: "C(" if match[1] else match[0], text)


def hints(text: str) -> str:
    """Return a sentence for each foreign idiom in a formula that has failed."""
    bare = re.sub(QUOTED, "''", text)
    return "".join(f" {hint}" for pattern, hint in _FOREIGN.items() if re.search(pattern, bare))


def _is_truth_value(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp):
        return _is_truth_value(node.left) and _is_truth_value(node.right)
    if isinstance(node, ast.UnaryOp):
        return isinstance(node.op, ast.Invert)
    tests = ("np.is", "np.logical_")
    return isinstance(node, ast.Compare) or ast.unparse(node).startswith(tests)


def counting_truths(expression: str) -> str:
    """Make comparisons 0 or 1 under + and -, which NumPy would read as "or" and "not"."""
    tree, changed = ast.parse(expression, mode="eval"), False
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(
            node.op, ast.Add | ast.Sub | ast.USub
        ):
            side = "left" if isinstance(node, ast.BinOp) else "operand"
            if _is_truth_value(operand := getattr(node, side)):
                setattr(node, side, ast.BinOp(ast.Constant(1), ast.Mult(), operand))
                changed = True
    return ast.unparse(tree) if changed else expression


def _tokens(text: str) -> list[str]:
    """Split a formula at its operators. A function's call stays one token."""
    found: list[str] = []
    for token in tokenize(text):
        kind = token.kind.value if token.kind else ""
        if kind == "operator":
            found += re.findall(r"\*\*|%in%|\S", token.token)
        else:
            called = kind != "python" or re.fullmatch(rf"{_NAME}\(.*\)", token.token)
            found.append(token.token if called else f"{{{token.token}}}")
    return found


def _nested(tokens: list[str]) -> Iterator[tuple[str, int]]:
    """Yield each token with the number of brackets around it."""
    depth = 0
    for token in tokens:
        depth -= token == ")"
        yield token, depth
        depth += token == "("


def split_parts(text: str) -> list[list[str]]:
    """Return the tokens of each part between bars."""
    parts: list[list[str]] = [[]]
    for token, depth in _nested(_tokens(text)):
        if token == "~":
            raise ValueError("formula has a second ~. Give one outcome, and then its terms.")
        if token != "|":
            parts[-1].append(token)
        elif depth == 0:
            parts.append([])
        else:
            raise ValueError(
                "formula has a random effect in the syntax of lme4, as in (1 | id). Drop it: "
                "unit= gives each unit its effect, and random= lists the terms whose coefficients "
                "vary."
            )
    return parts


def states_constant(part: list[str]) -> bool:
    """Say whether a part has a 1 of its own."""
    before = ["+", *part]
    return any(x == "1" and before[k] == "+" for k, x in enumerate(part))


def _terms(tokens: list[str]) -> set[frozenset[str]]:
    try:
        terms = formulaic.Formula(" ".join(tokens))
    except FormulaicError:
        return set()
    return {frozenset(map(str, x.factors)) for x in terms if str(x) != "1"}


def _beside(tokens: list[str], k: int, direction: int, stops: str) -> list[str]:
    """Return the tokens on one side of token k, up to one of ``stops`` or the enclosing bracket."""
    found, depth = [], 0
    for token in tokens[k + 1 :] if direction > 0 else tokens[:k][::-1]:
        depth += direction * ((token == "(") - (token == ")"))
        if depth < 0 or (depth == 0 and token in stops.split()):
            break
        found.append(token)
    return found[::direction]


def lost_terms(part: list[str]) -> Iterator[str]:
    """Describe the minus signs and powers that were read as algebra on terms, to no effect."""
    operators = "+ - * : / ** ^"
    for k, token in enumerate(part):
        if token == "-" and (removed := _terms(right := _beside(part, k, 1, "+ -"))):
            if not removed & _terms(_beside(part, k, -1, "")):
                name = "".join(right)
                negative = f"offset(-{name[6:]})" if name.startswith("offset(") else f"I(-{name})"
                yield (
                    f"{name} was dropped, since in a formula a minus sign removes a term. Write "
                    f"{negative} for its negative, or delete it."
                )
        elif token in ("**", "^", "*", ":"):
            left, right = (_beside(part, k, side, operators) for side in (-1, 1))
            power = "".join(right) if token in ("**", "^") else "2" * (left == right)
            if power not in ("", "1") and len(_terms(left)) == 1:
                name = "".join(left)
                yield (
                    f"The power in {name}{token}{''.join(right)} was dropped, since in a formula "
                    f"that is just {name}. Write I({name}**{power})."
                )


def ratios(part: list[str]) -> list[tuple[str, str]]:
    """List the pairs of single factors with a slash between them."""
    triples = zip(part, part[1:], part[2:], strict=False)
    return [(a, b) for a, slash, b in triples if slash == "/" and a != ")" and b != "("]
