"""Size limits. Below them, time and memory grow linearly with the data."""

from prsmoother_jax.errors import InputError

MAX_STEPS = 2_000_000  # In one record, gaps included.
MAX_VALUES = 2**28  # Held in memory at once: one record, or one NPZ array.
MAX_SAMPLE_VALUES = 2**29  # Samples times steps times state size, for one record.
MAX_CSV_BYTES = 2**27


def check_record_size(steps: int, values_per_step: int) -> None:
    """Refuse a record that is too large, before it is read."""
    if steps > MAX_STEPS or steps * values_per_step > MAX_VALUES:
        raise InputError(
            f"a record of {steps:,} steps of {values_per_step:,} values is over the limit of "
            f"{MAX_STEPS:,} steps and {MAX_VALUES:,} values; split it, or check its times"
        )
