"""From whatever a user holds, a file or a Python object, to `Observations`."""

import dataclasses
import os
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from prsmoother_jax.errors import InputError
from prsmoother_jax.records.csv_files import ReadOptions, read_csv
from prsmoother_jax.records.labelled import Variable, from_variables, from_xarray
from prsmoother_jax.records.limits import MAX_VALUES
from prsmoother_jax.records.observations import Expected, Observations, from_array, match_names
from prsmoother_jax.records.tables import from_pandas
from prsmoother_jax.records.text_values import numeric_sentinels

_DEFAULT_FILL = 9.969209968386869e36  # NetCDF's, which survives in files that lost the attribute.
_CODING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "bounds")


def as_observations(expected: Expected, data: Any, inputs: Any = None) -> Observations:
    """Accept a path, an array, a pandas or xarray object, or a list of records."""
    if isinstance(data, Observations):
        return data
    if isinstance(data, str | os.PathLike):
        if inputs is not None:
            raise InputError("a file must hold its own inputs")
        return read_file(Path(data), expected, ReadOptions())
    if hasattr(data, "dims"):
        return from_xarray(expected, data, inputs)
    if hasattr(data, "iloc"):
        return from_pandas(expected, data, inputs)
    if isinstance(data, list | tuple) and _is_list_of_records(expected, data):
        return _from_list(expected, data, inputs)
    mapped = isinstance(data, np.memmap) and data.ndim == len(expected.model.observation_shape) + 2
    return from_array(expected, data, inputs, on_disk=mapped)


def _is_list_of_records(expected: Expected, data: Any) -> bool:
    if not data or not all(
        hasattr(item, "__len__") and np.ndim(item[:1] if isinstance(item, list) else item)
        for item in data
    ):
        return False
    labelled = any(hasattr(item, "iloc") or hasattr(item, "dims") for item in data)
    return labelled or len({len(item) for item in data}) > 1


def _from_list(expected: Expected, data: Any, inputs: Any) -> Observations:
    if inputs is not None and len(inputs) != len(data):
        raise InputError(f"there are {len(data)} records, but inputs for {len(inputs)}")
    records = []
    for number, item in enumerate(data):
        try:
            record = as_observations(expected, item, None if inputs is None else inputs[number])
            if record.form != "record":
                raise InputError("it holds several records")
        except InputError as error:
            raise InputError(f"record {number}: {error}") from error
        # The first record's names and step bind the rest.
        sensors, step = expected.sensors or record.sensors, expected.time_step or record.time_step
        expected = expected._replace(sensors=sensors, time_step=step)
        records.append(record)
    values, known, times = (
        [getattr(record, name)[0] for record in records] for name in ("values", "inputs", "times")
    )
    return Observations("list", values, known, times, expected.time_step, expected.sensors)


def read_file(path: Path, expected: Expected, options: ReadOptions) -> Observations:
    """Read NetCDF, NPZ or delimited text. Errors name the file."""
    try:
        with path.open("rb") as file:
            magic = file.read(4)
        suffix = path.suffix.lower()
        if suffix in (".nc", ".nc4", ".cdf", ".netcdf") or magic in (
            b"\x89HDF",
            b"CDF\x01",
            b"CDF\x02",
        ):
            return _read_netcdf(path, expected, options)
        if suffix == ".npz":
            return _read_npz(path, expected, options)
        return read_csv(path, expected, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error


class _Masked:
    """An array whose fill values and sentinels read as masked."""

    def __init__(self, values: Any, sentinels: list[float]) -> None:
        self._values, self._sentinels = values, sentinels
        self.shape, self.dtype = values.shape, values.dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        try:
            values = self._values[index]
        except (RuntimeError, OSError) as error:
            raise InputError(f"the data are damaged or truncated ({error})") from error
        if np.asarray(values).dtype.kind not in "iuf":
            return values
        plain = np.ma.getdata(values)
        absent = np.zeros(plain.shape, bool)
        for sentinel in (*self._sentinels, _DEFAULT_FILL):
            absent |= np.abs(plain - np.float64(sentinel)) <= 1e-6 * abs(sentinel)
        return np.ma.masked_where(absent, values) if absent.any() else values


def _read_netcdf(path: Path, expected: Expected, options: ReadOptions) -> Observations:
    import netCDF4

    try:
        dataset = netCDF4.Dataset(path)
        if dataset.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
            _check_whole(path)
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise InputError("it is truncated, damaged or not a NetCDF file") from error
    sentinels = numeric_sentinels(options.sentinels)
    variables = {}
    values: Any
    for name, stored in dataset.variables.items():
        attributes = {key: stored.getncattr(key) for key in stored.ncattrs()}
        dims, values = (
            stored.dimensions,
            _Masked(stored, [] if (name,) == stored.dimensions else sentinels),
        )
        if stored.dtype == "S1" and len(dims) == 2:  # Strings in the classic format.
            stored.set_auto_chartostring(False)
            dims, values = dims[:1], netCDF4.chartostring(stored[...])
        variables[name] = Variable(dims, values, attributes)
    on_disk = False
    try:
        found = from_variables(expected, variables, options.variable)
        on_disk = not isinstance(found.values, np.ndarray)
    finally:
        if not on_disk:
            dataset.close()
    coordinates = {
        name: (values, {k: v for k, v in attributes.items() if k not in _CODING})
        for name, (values, attributes) in found.coordinates.items()
    }
    return dataclasses.replace(found, coordinates=coordinates)


def _check_whole(path: Path) -> None:
    """The NetCDF library reads a truncated classic file as zeros; SciPy's reader objects."""
    from scipy.io import netcdf_file

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        netcdf_file(path, mmap=True).close()


def _read_npz(path: Path, expected: Expected, options: ReadOptions) -> Observations:
    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {
                item.filename.removesuffix(".npy"): item.file_size for item in archive.infolist()
            }
        names = list(sizes)
        data = [name for name in names if name not in ("state", "time", *expected.model.inputs)]
        wanted = options.variable or (data[0] if len(data) == 1 else "observation")
        name = names[match_names([wanted], names, "array")[0]]
        if sizes[name] > 8 * MAX_VALUES:
            raise InputError(f"it is over the limit of {MAX_VALUES:,} values for NPZ; use NetCDF")
        with np.load(path, allow_pickle=False) as arrays:
            values = _Masked(arrays[name], numeric_sentinels(options.sentinels))[...]
            known = [arrays[names[i]] for i in match_names(expected.model.inputs, names, "input")]
            times = arrays["time"] if "time" in names else None
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError) as error:
        raise InputError(f"it is truncated, damaged or not a plain NPZ file ({error})") from error
    if len({part.shape for part in known}) > 1:
        raise InputError("its inputs differ in shape")
    return from_array(expected, values, np.stack(known, -1) if known else None, times)
