"""The attributes by which NetCDF's CF (Climate and Forecast) conventions describe values and axes.

They also stand in plain HDF5 files and in xarray's arrays, so they are applied here and not by the
netCDF4 library, against which the tests compare them.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fraclap_mpi.files.raster import LazyArray, axis_letter
from fraclap_mpi.grid.mesh import Array, Block

# What NetCDF writes where a variable without a _FillValue was never given a value.
DEFAULT_FILL_VALUES = {
    "i1": -127, "i2": -32767, "i4": -2147483647, "i8": -9223372036854775806,
    "u1": 255, "u2": 65535, "u4": 4294967295, "u8": 18446744073709551614,
    "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip
VALID_LIMITS = ("valid_range", "valid_min", "valid_max")
# By axis, the values of `units`, `standard_name` or `positive` that identify its coordinate.
_AXIS_ATTRIBUTES = {
    "x": r"degrees?_?e(ast)?|(grid_)?longitude|projection_x_(angular_)?coordinate",
    "y": r"degrees?_?n(orth)?|(grid_)?latitude|projection_y_(angular_)?coordinate",
    "z": r"up|down|[hk]?pa|(m|d|milli|deci)?bars?|height|depth|altitude|air_pressure",
}


def attribute_text(attributes: Mapping[str, Any], name: str) -> str:
    """Return an attribute as a string, which is empty if the attribute is absent."""
    value = attributes.get(name, "")
    if isinstance(value, np.ndarray) and value.size == 1:  # how NetCDF-4 stores its string type
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def declared_axis(attributes: Mapping[str, Any]) -> str | None:
    """Return x, y or z if a coordinate's attributes say along which axis it runs, else None."""
    if axis := attribute_text(attributes, "axis"):
        return axis_letter(axis)
    for name in ("standard_name", "units", "positive"):
        for letter, pattern in _AXIS_ATTRIBUTES.items():
            if re.fullmatch(pattern, attribute_text(attributes, name).strip().lower()):
                return letter
    return None


def unpacked(array: Any, attributes: Mapping[str, Any]) -> LazyArray:
    """Return stored·scale_factor + add_offset as a lazy array, with NaN for missing values.

    A value is missing if it equals `_FillValue` or `missing_value`, or lies outside the valid
    range. In single and double precision, NetCDF's default fill value is always missing too. With
    `_Unsigned`, the bits of signed integers are reinterpreted as unsigned integers.
    """
    dtype = array.dtype
    is_unsigned = attribute_text(attributes, "_Unsigned").lower() == "true" and dtype.kind == "i"
    packed_dtype = np.dtype(dtype.str.replace("i", "u")) if is_unsigned else dtype
    scale, offset = _numbers(attributes, "scale_factor", 1), _numbers(attributes, "add_offset", 0)
    is_packed = (scale[0], offset[0]) != (1, 0)

    def as_packed(number: Any) -> Any:
        """Convert a number to the one that stands for it among the stored values."""
        if dtype.kind == "f":
            with np.errstate(over="ignore"):
                return dtype.type(number)
        is_wrapped = is_unsigned and isinstance(number, int) and number < 0
        return number + 256**dtype.itemsize if is_wrapped else number

    missing = [*_numbers(attributes, "_FillValue"), *_numbers(attributes, "missing_value")]
    if dtype.kind == "f" and dtype.itemsize > 2:
        missing.append(DEFAULT_FILL_VALUES["f8"])
    limits = [
        *_numbers(attributes, "valid_min", -np.inf),
        *_numbers(attributes, "valid_max", np.inf),
    ]
    low, high = map(as_packed, _numbers(attributes, "valid_range", *limits)[:2])
    # Floating-point limits on packed integers refer to the unpacked values.
    stated = [limit for name in VALID_LIMITS for limit in _numbers(attributes, name)]
    limits_unpacked = dtype.kind != "f" and any(isinstance(limit, float) for limit in stated)

    def read(block: Block) -> Array:
        """Unpack a block, and put NaN where values are missing or out of the valid range."""
        packed = np.asarray(array[block], dtype).view(packed_dtype)
        values = packed.astype(float) * scale[0] + offset[0] if is_packed else packed.astype(float)
        checked = values if limits_unpacked else packed
        values[(checked < low) | (checked > high)] = np.nan
        for number in missing:
            values[packed == as_packed(number)] = np.nan
        return values

    return LazyArray(tuple(array.shape), read)


def _numbers(attributes: Mapping[str, Any], name: str, *default: float) -> list[Any]:
    """Return an attribute as Python's numbers, or `default` if it is absent or no number."""
    values = np.ravel(attributes.get(name, ()))
    try:
        numbers = values.tolist() if values.dtype.kind in "iuf" else list(map(float, values))
    except (TypeError, ValueError):
        numbers = []
    return numbers or list(default)
