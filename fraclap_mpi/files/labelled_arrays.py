"""Arrays in memory whose labels say where their values lie: those of xarray and pandas."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from fraclap_mpi.errors import InputError
from fraclap_mpi.files.cf_conventions import VALID_LIMITS
from fraclap_mpi.files.placement import node_values
from fraclap_mpi.files.raster import Axis, Raster, axis_letter
from fraclap_mpi.files.variables import Variable, raster_from_variables
from fraclap_mpi.grid.mesh import Array, Block, Mesh


def is_labelled(source: object) -> bool:
    """Tell whether an object is xarray's DataArray, or pandas's DataFrame or Series."""
    return _is_pandas(source) or (hasattr(source, "dims") and hasattr(source, "coords"))


def labelled_values(source: Any, mesh: Mesh, block: Block, name: str, as_mask: bool) -> Array:
    """Return a labelled array's values on a block of nodes. `name` starts the error messages."""
    try:
        raster = _pandas_raster(source) if _is_pandas(source) else _xarray_raster(source)
        return node_values(raster, mesh, block, None, as_mask)
    except InputError as error:
        raise InputError(
            f"{name}: cannot use this {type(source).__name__}. {error} Its labels count as "
            "coordinates, with the names x, y and z. To ignore them, pass its .to_numpy()."
        ) from None


def _is_pandas(source: object) -> bool:
    """Tell whether an object is a DataFrame or a Series, without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(source, pandas.DataFrame | pandas.Series)


def _xarray_raster(array: Any) -> Raster:
    """Describe a DataArray as the NetCDF variable that it would be in a file."""

    def attributes(item: Any) -> dict[str, Any]:
        """Return the attributes, but drop integer valid limits if xarray has unpacked the data.

        Such limits refer to the packed values.
        """
        was_packed = {"scale_factor", "add_offset", "_Unsigned"} & set(item.encoding)
        stale = [k for k in VALID_LIMITS if np.asarray(item.attrs.get(k)).dtype.kind in "iu"]
        return {k: value for k, value in item.attrs.items() if not (was_packed and k in stale)}

    vectors = {str(name): x for name, x in array.coords.items() if x.ndim}
    variables = {k: Variable(np.asarray(x), x.dims, attributes(x)) for k, x in vectors.items()}
    declared = {**attributes(array), "coordinates": " ".join(vectors)}
    variables["the array"] = Variable(array.variable, array.dims, declared)
    return raster_from_variables(variables, "the array")


def _pandas_raster(table: Any) -> Raster:
    """Describe a DataFrame or a Series as an array, with its labels as coordinates."""
    if any(labels.nlevels > 1 for labels in table.axes):
        raise InputError("It has a MultiIndex. Convert it with .to_xarray(), or with .unstack().")
    values = table.to_numpy()
    if values.dtype == object:  # columns of several types, or of those that allow pandas.NA
        try:
            values = np.where(table.isna(), np.nan, values).astype(float)
        except (TypeError, ValueError):
            raise InputError("It holds other things than real numbers.") from None
    return Raster(values, [_pandas_axis(labels) for labels in table.axes])


def _pandas_axis(labels: Any) -> Axis:
    """Describe an index or the columns. Whole numbers are coordinates only under an axis's name."""
    name = None if labels.name is None else str(labels.name)
    try:
        # The labels may be the bins of pandas.cut, or text, as read_csv leaves a header.
        numbers = np.array([float(getattr(label, "mid", label)) for label in labels])
    except (TypeError, ValueError):
        return Axis(name)
    are_row_numbers = all(str(label).isdigit() for label in labels) and not axis_letter(name)
    return Axis(name, None if are_row_numbers else numbers)
