from . import datasets as datasets, plots as plots, tables as tables
from .datasets import (
    add_scores as add_scores,
    to_dataset as to_dataset,
)
from .from_datasets import from_dataset as from_dataset
from .labels import (
    Labels as Labels,
    as_given as as_given,
    labelled as labelled,
    labelled_forecast as labelled_forecast,
)
from .populations import (
    end_to_end as end_to_end,
    is_population as is_population,
)
from .posterior import WINDOW_SCORES as WINDOW_SCORES, Posterior as Posterior
from .readings import (
    STORED_LEVEL as STORED_LEVEL,
    reading_frame as reading_frame,
    with_filed_predictions as with_filed_predictions,
    with_predictions as with_predictions,
)
from .variables import (
    cell_coordinates as cell_coordinates,
    legal_attributes as legal_attributes,
    legal_names as legal_names,
    own_axes as own_axes,
    parameter_arrays as parameter_arrays,
    sensor_axes as sensor_axes,
    state_axes as state_axes,
)
