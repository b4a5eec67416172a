"""The posteriors of a table with ids, as one table or one Dataset again."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from prsmoother_jax.results.fields import PosteriorFields


def is_population(posteriors: Sequence[PosteriorFields]) -> bool:
    """Whether they have ids and one set of parameters, as those of one call do."""
    if not posteriors or any(posterior.id is None for posterior in posteriors):
        return False

    def shared(posterior: Any) -> list[Any]:
        draws = (posterior.parameters, (posterior.carried or {}).get("parameters", {}))
        source = posterior.labels.source
        plain = [source.ids, posterior.labels.first_step > 0, len(draws[0]), len(draws[1])]
        return [*plain, *(array for part in draws for array in part.values())]

    first = shared(posteriors[0])
    return all(
        mine is theirs or np.array_equal(mine, theirs)
        for posterior in posteriors[1:]
        for mine, theirs in zip(first, shared(posterior), strict=False)
    )


def with_id(frame: pd.DataFrame, dataset: xr.Dataset) -> pd.DataFrame:
    """With the record's id, if it has one, as the first level of the index."""
    if "id" not in dataset.coords or dataset["id"].attrs.get("role") != "id":
        return frame
    return pd.concat({dataset["id"].item(): frame}, names=[dataset["id"].attrs.get("long_name")])


def end_to_end(datasets: Sequence[xr.Dataset]) -> xr.Dataset:
    """The records along one dimension, `row`, with the coordinates `id` and `time`."""

    def as_rows(dataset: xr.Dataset) -> xr.Dataset:
        dataset = dataset.drop_dims("past_time", errors="ignore").drop_indexes("time")
        ids = np.full(dataset.sizes["time"], dataset["id"].values)
        return dataset.rename_dims(time="row").assign_coords(id=("row", ids, dataset["id"].attrs))

    rows = list(map(as_rows, datasets))
    return xr.concat(rows, "row", "minimal", "minimal", "override", join="override")
