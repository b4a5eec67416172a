"""The missing values that the NetCDF library masks, and xarray does not."""

import warnings
from typing import Any

import numpy as np

from prsmoother_jax.errors import TrustWarning, caller_level


class Masked:
    """An xarray variable without its values that were never written or are out of valid range.

    Both are judged as they are stored, before unpacking, as the CF conventions say.
    """

    def __init__(self, name: str, array: Any) -> None:
        self._name, self._array, self._coding = name, array, array.encoding
        self.shape, self.dtype = array.shape, array.dtype
        self._stored = np.dtype(self._coding.get("dtype", array.dtype))
        low, high = self._attribute("valid_min", 1), self._attribute("valid_max", 1)
        self._range = self._attribute("valid_range", 2) or (low or [-np.inf]) + (high or [np.inf])

    def _attribute(self, key: str, size: int) -> list[Any]:
        """Its numbers, or none unless the stored type can hold them."""
        given = np.ravel(self._array.attrs.get(key, []))
        if given.size != size or given.dtype.kind not in "iuf":
            return []
        with np.errstate(all="ignore"):
            held = given.astype(self._stored)
        if not np.array_equal(held, given):
            return []
        unsigned = str(self._coding.get("_Unsigned")).lower() == "true" and held.dtype.kind == "i"
        return list(held.view(f"u{held.itemsize}") if unsigned else held)

    def _unwritten(self) -> Any:
        """The default fill value, in a variable from a file that sets no other."""
        if "dtype" not in self._coding or self._coding.get("_FillValue") is not None:
            return np.nan
        import netCDF4

        return netCDF4.default_fillvals.get(self._stored.str[1:], np.nan)

    def __getitem__(self, index: Any) -> np.ndarray:
        packed = values = np.asarray(self._array[index])
        if {"scale_factor", "add_offset"} & set(self._coding):
            packed = values.astype(np.float64) - self._coding.get("add_offset", 0)
            packed = packed / self._coding.get("scale_factor", 1)
            packed = np.rint(packed) if self._stored.kind in "iu" else packed
        outside = (packed < self._range[0]) | (packed > self._range[1])
        if "dtype" not in self._coding and 2 * outside.sum() > outside.size:
            warnings.warn(
                f"most of {self._name!r} lies outside its valid range, {self._range[0]:g} to "
                f"{self._range[1]:g}, and is missing; if its unit was changed, drop that attribute",
                TrustWarning,
                stacklevel=caller_level(),
            )
        absent = outside | (packed == self._unwritten())
        return np.ma.array(values, mask=absent) if absent.any() else values
