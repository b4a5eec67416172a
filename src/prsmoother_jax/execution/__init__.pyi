from . import hosts as hosts
from .batches import map_batch as map_batch
from .caching import disk_cache as disk_cache
from .compiling import compiled as compiled, jit as jit
from .devices import (
    AXIS as AXIS,
    Devices as Devices,
    as_key as as_key,
    draw_key_data as draw_key_data,
    from_every_host as from_every_host,
    is_lead_host as is_lead_host,
    key_seed as key_seed,
    over_windows as over_windows,
    to_host as to_host,
    wait_for_hosts as wait_for_hosts,
)
from .frozen import (
    Frozen as Frozen,
    blank as blank,
    blank_key as blank_key,
    call_with_inputs as call_with_inputs,
    depends_on as depends_on,
    freeze as freeze,
)
from .memory import check_room as check_room, large_array as large_array
from .precision import (
    full_precision as full_precision,
    full_precision_derivatives as full_precision_derivatives,
    layer_precision as layer_precision,
)
from .progress import progress_bar as progress_bar, status_line as status_line
from .pytrees import (
    PyTree as PyTree,
    aside as aside,
    assign as assign,
    by_name as by_name,
    derived as derived,
    hashable as hashable,
    is_concrete as is_concrete,
    path_name as path_name,
    pytree as pytree,
    replace as replace,
    static as static,
)
from .rows import map_rows as map_rows, shard_rows as shard_rows, shares_work as shares_work
from .runtime import cores as cores, use_cpu_cores as use_cpu_cores
