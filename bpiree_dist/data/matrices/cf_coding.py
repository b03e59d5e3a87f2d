"""What the numbers of a Zarr or HDF5 array stand for under the CF conventions, as xarray reads them."""

import base64
import logging
import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpiree_dist.data.matrices.dtypes import working_dtype
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array

logger = logging.getLogger("bpiree_dist")


@dataclass(frozen=True)
class Coding:
    """A value is `stored * scale + offset`, unless the stored number is a mark of a gap."""

    stored: np.dtype
    """netCDF's `_Unsigned` can give the stored bits another sign than the array's own type has."""
    gap_marks: tuple[Any, ...] = ()
    scale: Any = None
    offset: Any = None

    @property
    def dtype(self) -> np.dtype:
        """That of the decoded values."""
        factors = [np.asarray(factor).dtype for factor in (self.scale, self.offset) if factor is not None]
        if not factors and not self.gap_marks:
            return self.stored
        return np.result_type(self.stored, np.float32, *factors)

    def decode(self, values: Array) -> Array:
        """With NaN in the gaps. The argument is left as it is."""
        stored = np.asarray(values).astype(self.stored, copy=False)
        if self == Coding(self.stored):
            return stored
        decoded = stored.astype(self.dtype)
        for mark in self.gap_marks:
            decoded[(values == mark) | (stored == mark)] = np.nan
        if self.scale is not None:
            decoded *= self.scale
        if self.offset is not None:
            decoded += self.offset
        return decoded

    def notes(self) -> list[str]:
        steps = (("multiplied by", self.scale), ("raised by", self.offset))
        marks = [f"{mark} marks a gap" for mark in self.gap_marks]
        return marks + [f"values are {step} {number}" for step, number in steps if number is not None]


def coding_of(array: Any, name: str) -> Coding:
    """From the attributes of a Zarr array or an h5py Dataset."""
    stored = working_dtype(array.dtype, name)
    if array.dtype.kind == "b":
        return Coding(stored)
    attributes = array.attrs
    sign = np.asarray(attributes.get("_Unsigned", "")).astype(str).ravel().tolist()
    if stored.kind in "iu" and sign in (["true"], ["false"]):
        stored = np.dtype(f"{'u' if sign == ['true'] else 'i'}{stored.itemsize}")
    scale = _factor(attributes, "scale_factor", name)
    offset = _factor(attributes, "add_offset", name)
    return Coding(stored, _gap_marks(array, name), scale, offset)


def _factor(attributes: Any, key: str, name: str) -> Any:
    if (given := attributes.get(key)) is None:
        return None
    numbers = np.ravel(given)
    if numbers.size != 1 or numbers.dtype.kind not in "iuf" or not np.isfinite(numbers[0]):
        raise InputError(f"the {key} of {name} must be one number, not {given!r:.60}")
    return numbers[0]


def _gap_marks(array: Any, name: str) -> tuple[Any, ...]:
    given = [array.attrs.get("_FillValue"), array.attrs.get("missing_value")]
    # xarray marks its arrays in Zarr 2 with this attribute, and keeps their _FillValue as Zarr's fill value.
    if "_ARRAY_DIMENSIONS" in array.attrs and getattr(getattr(array, "metadata", 0), "zarr_format", 0) == 2:
        given.append(array.fill_value)
        if array.fill_value == 0:
            logger.warning(
                "%s has the fill value 0, so its zeros are gaps, as in xarray. If they are values, give "
                "xarray.open_zarr(..., mask_and_scale=False)[key].data in its place",
                name,
            )
    # netCDF gives every type a default fill value, and its library masks all but those of single bytes.
    is_netcdf = hasattr(array, "file") and "_NCProperties" in array.file.attrs
    if is_netcdf and array.dtype.itemsize > 1 and array.fillvalue != 0:
        given.append(array.fillvalue)
    marks = [_number(item) for each in given if each is not None for item in np.ravel(each).tolist()]
    if array.dtype.kind == "f":  # an attribute may have more digits than the array
        with np.errstate(over="ignore"):
            marks = list(np.array(marks, array.dtype))
    return tuple(dict.fromkeys(mark for mark in marks if mark == mark))


def _number(mark: Any) -> Any:
    """NaN for a word, which no number equals."""
    if isinstance(mark, int | float):
        return mark
    with suppress(ValueError, TypeError):
        return float(mark)
    with suppress(ValueError, TypeError, struct.error):  # xarray's way to keep a float in Zarr 3
        return struct.unpack("<d", base64.b64decode(mark, validate=True))[0]
    return np.nan
