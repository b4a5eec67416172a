"""Size limits. Below them, time and memory grow linearly with the data."""

import math

from prsmoother_jax.errors import InputError

MAX_STEPS = 2_000_000  # In one record, gaps included.
MAX_VALUES = 2**28  # Held in memory at once: one record, or one NPZ array.
LARGE_STACK_VALUES = MAX_VALUES // 2
MAX_SAMPLE_VALUES = 2**29  # Samples times steps times state size, for one record.
MAX_TABLE_BYTES = 2**27  # Text or a spreadsheet, and anything compressed, once it is unpacked.
MAX_TABLE_CELLS = 2**24
MAX_TABLE_COLUMNS = 2**16
_PREAMBLE = 1000  # Rows above a table.


def is_large_stack(shape: tuple[int, ...]) -> bool:
    """Whether a stack of `shape` is left where it is, and read as it is needed."""
    return math.prod(shape) > LARGE_STACK_VALUES


def check_record_size(steps: int, values_per_step: int) -> None:
    """Refuse a record that is too large, before it is read."""
    if steps > MAX_STEPS or steps * values_per_step > MAX_VALUES:
        raise InputError(
            f"a record of {steps:,} steps of {values_per_step:,} values is over the limit of "
            f"{MAX_STEPS:,} steps and {MAX_VALUES:,} values; split it, or check its times"
        )


def check_table_size(rows: int, cells: int, columns: int = 0) -> None:
    """Refuse a table that is too large, before its cells are held."""
    if rows > MAX_STEPS + _PREAMBLE or cells > MAX_TABLE_CELLS or columns > MAX_TABLE_COLUMNS:
        raise InputError(
            f"the table is over the limit of {MAX_STEPS:,} rows, {MAX_TABLE_COLUMNS:,} columns "
            f"and {MAX_TABLE_CELLS:,} cells; split it, or use NetCDF"
        )


def check_bytes(size: int) -> None:
    """Refuse a file that would be too large in memory."""
    if size > MAX_TABLE_BYTES:
        raise InputError(
            f"it is over the limit of {MAX_TABLE_BYTES >> 20} MiB unpacked; use plain NetCDF"
        )
