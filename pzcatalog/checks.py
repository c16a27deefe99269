"""Check the arrays that users hand to the functions of `analysis`, by the names of their parameters."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from pzcatalog.errors import InputError
from pzcatalog.neighbors.index import LARGEST_COORDINATE
from pzcatalog.tables.missing import MISSING_CODES

_OBSERVABLES = ("training", "validation", "photometry")
_LABELS = ("training_groups", "photometry_groups")
# The parameters in each of these have a value for each of the same rows.
_SAME_ROWS = (
    "training validation pofz estimate redshift errors z_phot z_spec truth weight training_groups",
    "photometry true_redshift photometry_groups",
    "photometric_z_phot",
)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def checked(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Give a function arrays that fit together, or raise InputError. Its kernels check no bounds."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def run(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        bound = signature.bind(*positional, **named)
        bound.apply_defaults()
        given = {name: value for name, value in bound.arguments.items() if value is not None}
        bound.arguments.update(_as_arrays(_with_columns_matched(given)))
        return function(*bound.args, **bound.kwargs)

    return run


def _with_columns_matched(given: dict[str, Any]) -> dict[str, Any]:
    tables = [name for name in _OBSERVABLES if hasattr(given.get(name), "columns")]
    if len(tables) < 2:
        return given
    first, second = (list(given[name].columns) for name in tables)
    if set(first) != set(second):
        raise InputError(f"{tables[0]} has the columns {first}, and photometry {second}. Give both the same ones.")
    return given | {"photometry": given["photometry"][first]}


def _as_arrays(given: dict[str, Any]) -> dict[str, Any]:
    arrays: dict[str, np.ndarray] = {}
    for names in _SAME_ROWS:
        group = {name: _as_array(name, given[name]) for name in names.split() if name in given}
        if len({len(array) for array in group.values()}) > 1:
            lengths = ", ".join(f"{name} has {len(array):,}" for name, array in group.items())
            raise InputError(f"These must have the same rows, but {lengths}.")
        arrays |= group
    if tables := [arrays[name] for name in _OBSERVABLES if name in arrays]:
        if tables[0].shape[1] != tables[1].shape[1]:
            raise InputError(f"The observables differ in number: the shapes are {tables[0].shape}, {tables[1].shape}.")
        if not 1 <= given.get("k", 1) <= len(tables[0]):
            raise InputError(f"k must lie between 1 and the {len(tables[0]):,} galaxies with redshifts.")
    if "rows" in given:
        arrays["rows"] = _as_row_numbers(given["rows"], len(arrays["training"]))
    for name in given.keys() & {"edges", "grid"}:
        arrays[name] = _as_array(name, given[name])
        steps = np.diff(arrays[name])
        if not len(steps) or steps[0] <= 0 or not np.allclose(steps, steps[0], rtol=1e-3, atol=0):
            raise InputError(f"{name} must rise in even steps, as from numpy.linspace.")
    return arrays


def _as_row_numbers(value: Any, size: int) -> np.ndarray:
    rows = np.asarray(value)
    if rows.ndim != 1 or rows.dtype.kind not in "iu" or not ((rows >= 0) & (rows < size)).all():
        raise InputError(f"rows must list training rows by number, from 0 to {size - 1:,}.")
    return rows


def _as_array(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value) if name in _LABELS else np.ma.filled(np.asanyarray(value, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers alone ({error}).") from None
    if array.ndim != (axes := 2 if name in (*_OBSERVABLES, "pofz") else 1):
        raise InputError(f"{name} must be a {axes}-dimensional array, but its shape is {array.shape}.")
    if name in _OBSERVABLES:
        unusable = ~(np.abs(array) <= LARGEST_COORDINATE) | np.isin(array, MISSING_CODES)
        if unusable.any():
            row, column = np.argwhere(unusable)[0]
            raise InputError(
                f"{name} has {array[row, column]:g} in row {row}, column {column}. Give observables alone, with none "
                "missing; pzcatalog.Estimator takes whole tables and missing values."
            )
    return array
