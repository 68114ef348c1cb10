"""Converting a distribution's arguments, and checking their shapes against its declaration."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_simest.distributions import checks
from pymc_simest.distributions.parameters import ALTERNATIVE, Parameter, Parameters
from pymc_simest.graph.batch import stretchable
from pymc_simest.graph.values import current_shape, is_data

Shape = tuple[int | None, ...]
Declaration = Mapping[str, Parameter]


def _tensor(name: str, declared: Parameter, value: object) -> TensorVariable:
    """Convert one argument, and give it all of its axes."""
    tensor = checks.as_tensor(name, value, declared.remedy)
    if declared.role == "data" and not is_data(tensor):
        raise ValueError(f"{name} depends on the model's variables, but must be data.")
    missing = max(len(declared.names) - tensor.ndim, 0)
    if not all(declared.stretches[:missing]) and declared.stretches.count(False) > 1:
        raise ValueError(
            f"{name} has shape {current_shape(tensor)}, but needs the axes "
            f"({', '.join(declared.names)}). {declared.remedy}"
        )
    return pt.shape_padleft(tensor, missing) if missing else tensor


def _split(declared: Parameter, shape: Shape) -> tuple[Shape, Shape]:
    """Return the units' part of a shape, and the rest."""
    cut = len(shape) - len(declared.names)
    return shape[:cut], shape[cut:]


def _lengths(
    declaration: Declaration, shapes: Mapping[str, Shape], known: Mapping[str, tuple[int, str]]
) -> dict[str, tuple[int, str]]:
    """Return each axis's length with the words for what set it; refuse any that disagree."""
    lengths = dict(known)
    for name in sorted(shapes, key=lambda name: any(declaration[name].stretches)):
        declared, shape = declaration[name], shapes[name]
        core = zip(declared.names, declared.stretches, _split(declared, shape)[1], strict=True)
        for axis, stretches, length in core:
            if length is None or (stretches and length == 1):
                continue
            if axis == ALTERNATIVE and length < 2 and axis not in lengths:
                raise ValueError(
                    f"{name} has shape {shape}, but needs two or more alternatives, the base "
                    f"included. {declared.remedy}"
                )
            wanted, owner = lengths.setdefault(axis, (length, f"{name} has shape {shape}"))
            if length != wanted:
                right = tuple(lengths.get(x, (x,))[0] for x in declared.names)
                raise ValueError(
                    f"{name} has shape {shape} but {owner}, so for each unit {name} must be "
                    f"{right}. {declared.remedy}"
                )
    return lengths


def _check_units(declaration: Declaration, shapes: Mapping[str, Shape]) -> None:
    """Require that all arguments have the same units, or share one value among them."""
    counts: dict[int, tuple[int, str]] = {}
    for name, shape in shapes.items():
        for k, count in enumerate(reversed(_split(declaration[name], shape)[0])):
            if count is None or count == 1:
                continue
            wanted, other = counts.setdefault(k, (count, name))
            if count != wanted:
                raise ValueError(
                    f"{name} has shape {shape} but {other} has shape {shapes[other]}, so {name} "
                    f"has {count} rows but {other} has {wanted}. {declaration[name].remedy}"
                )


def convert(
    declaration: Declaration, arguments: Mapping[str, object]
) -> Parameters[TensorVariable]:
    """Return checked tensors. Masks default to true; the alternatives' number is in their type."""
    tensors = {
        name: _tensor(name, declared, arguments[name])
        for name, declared in declaration.items()
        if declared.role != "mask" or arguments[name] is not None
    }
    shapes = {name: current_shape(x) for name, x in tensors.items()}
    lengths = {axis: n for axis, (n, _) in _lengths(declaration, shapes, {}).items()}
    _check_units(declaration, shapes)
    for name, declared in declaration.items():
        if offers := declared.role == "mask" and declared.names[-1:] == (ALTERNATIVE,):
            if ALTERNATIVE not in lengths:
                raise ValueError(
                    "The number of alternatives cannot be read from the arguments. State it, as "
                    "in pt.specify_shape(mu, (None, 4))."
                )
            size = lengths[ALTERNATIVE]
        if name not in tensors:
            tensors[name] = _tensor(name, declared, np.ones(size) if offers else True)
        if offers:
            tensors[name] = pt.specify_shape(
                tensors[name], (*[None] * (tensors[name].ndim - 1), size)
            )
        if any(declared.stretches):
            tensors[name] = stretchable(tensors[name], [lengths.get(x, 1) for x in declared.names])
    return Parameters.of({name: tensors[name] for name in declaration})


def check_against_data(
    declaration: Declaration,
    given: Parameters[TensorVariable],
    outcome_axes: tuple[str, ...],
    name: str,
    shape: tuple[int, ...],
) -> None:
    """Require that every argument suits observed data of some shape."""
    owner, cut = f"observed for {name!r} has shape {shape}", len(shape) - len(outcome_axes)
    shapes = {key: current_shape(x) for key, x in given.as_dict().items()}
    known = {axis: (n, owner) for axis, n in zip(outcome_axes, shape[cut:], strict=True)}
    _lengths(declaration, shapes, known)
    for key, own in shapes.items():
        if not checks.broadcasts_to(_split(declaration[key], own)[0], shape[:cut]):
            raise ValueError(f"{key} has shape {own} but {owner}. {declaration[key].remedy}")
