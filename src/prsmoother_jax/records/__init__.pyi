from .input_tables import (
    InputTable as InputTable,
    input_table as input_table,
    on_clock as on_clock,
)
from .limits import MAX_SAMPLE_VALUES as MAX_SAMPLE_VALUES
from .names import match_names as match_names
from .observations import Expected as Expected, Observations as Observations
from .options import ReadOptions as ReadOptions
from .readers.objects import as_cells as as_cells
from .reading import is_labelled as is_labelled, read as read
from .single import as_record as as_record, running_record as running_record
from .sources import as_observations as as_observations, as_times as as_times, ids_in as ids_in
from .stitching import Stitcher as Stitcher
from .time.axis import (
    extend_axis as extend_axis,
    model_times as model_times,
    place_on_grid as place_on_grid,
    shortest_gap as shortest_gap,
)
from .time.dates import (
    encode_dates as encode_dates,
    is_calendar as is_calendar,
    is_dated as is_dated,
    shown as shown,
    time_kind as time_kind,
)
from .time.zones import zoned_of as zoned_of
from .windowing import (
    Dataset as Dataset,
    Windows as Windows,
    for_smoothing as for_smoothing,
    for_training as for_training,
)
