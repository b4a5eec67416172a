"""`update`: a posterior carried across the rows that follow its record."""

import warnings
from collections.abc import Sequence
from typing import Any, overload

import jax
import numpy as np

from prsmoother_jax.amortized import Smoother
from prsmoother_jax.drivers import assimilating, carrying
from prsmoother_jax.drivers.following import Ending, Following, following, rows_for_each
from prsmoother_jax.drivers.gaps import Record
from prsmoother_jax.errors import InputError, TrustWarning, caller_level
from prsmoother_jax.execution import disk_cache, key_seed, replace, status_line
from prsmoother_jax.infer import (
    Belief,
    Description,
    Outcome,
    Problem,
    Space,
    continue_with,
    plan_update,
    with_room,
)
from prsmoother_jax.model import (
    Demand,
    Model,
    as_array,
    check_count,
    float_type,
    learned_leaves,
    model_in_double,
    refuse_demands,
    refuse_dependent,
    with_solver_for,
    with_values,
)
from prsmoother_jax.records import is_labelled
from prsmoother_jax.results import Posterior

_EARLIER = "An earlier result was doubtful. "


@overload
def update(
    key: jax.Array,
    model: Model | Smoother,
    posterior: Posterior,
    new_rows: object,
    *,
    inputs: Any = None,
    num_samples: int | None = None,
    progress: bool = True,
) -> Posterior: ...
@overload
def update(
    key: jax.Array,
    model: Model | Smoother,
    posterior: Sequence[Posterior],
    new_rows: object,
    *,
    inputs: Any = None,
    num_samples: int | None = None,
    progress: bool = True,
) -> list[Posterior]: ...
@disk_cache()
def update(
    key: jax.Array,
    model: Model | Smoother,
    posterior: Posterior | Sequence[Posterior],
    new_rows: object,
    *,
    inputs: Any = None,
    num_samples: int | None = None,
    progress: bool = True,
) -> Posterior | list[Posterior]:
    """Go on from `posterior` with the rows that follow its record, without solving that again.

    The result has the states of the new rows, `mean` and `std` ([window,] row, *state) and
    `samples` ([window,] sample, row, *state), and the `parameters` given everything so far.
    It can be updated again, at a cost that does not grow with the past.

    Args:
        posterior: From `assimilate`, `update` or `load`. A list takes a list of new rows, or one
            table if both have ids.
        new_rows: In any form that `assimilate` takes. Rows with times must come after the past's
            last, and a gap is stepped across. Rows without times follow on directly.
        inputs: For the new rows, as for `assimilate`. A table with times may cover a gap too.
        num_samples: By default 1,000, or fewer for a large problem.
        progress: Show progress on standard error.

    Raises:
        InputError: If something cannot be used, such as rows that overlap the past.
        FitError: If there is no result. A doubtful one comes with a `TrustWarning`.
    """
    model = model.model if isinstance(model, Smoother) else model
    pasts = _checked(model, posterior, num_samples)
    model = carrying.for_posterior(model, pasts[0])
    ends = [Ending.of(past, carrying.length_of(model, past)) for past in pasts]
    with jax.enable_x64():
        if isinstance(posterior, Posterior):
            parts = [following(model, ends[0], new_rows, inputs)]
        else:
            parts = _each_following(model, ends, new_rows, inputs)
    sources = [part.source for part in parts]
    draws = min(assimilating.count_draws(model, source, num_samples) for source in sources)
    tuned, records, notes = _tuned(model, pasts, parts)
    # One key may serve every update: each still gets random numbers of its own.
    generator = np.random.default_rng([*key_seed(key), ends[0].steps])
    with status_line("updating", progress) as say:
        options = {"say": say, "asked": num_samples or 0}
        problem, result, belief = _solved(tuned, pasts, records, draws, generator, options)
    doubts = [*notes, *(f"The update is doubtful: {doubt}." for doubt in result.doubts)]
    for text in doubts:
        warnings.warn(text, TrustWarning, stacklevel=caller_level())
    outcome = Outcome(pasts[0].route or "", result, (*_inherited(pasts[0]), *doubts))
    found = _posteriors(model, pasts[0], parts, records, problem, outcome)
    each = zip(found, carrying.stored(problem.space, belief, len(parts)), parts, strict=True)
    found = [
        replace(own, carried=carried | {"times": part.times, "steps": part.steps})
        for own, carried, part in each
    ]
    return found[0] if isinstance(posterior, Posterior) else found


def _checked(model: Any, posterior: Any, num_samples: int | None) -> list[Posterior]:
    if not isinstance(model, Model):
        raise InputError(f"the model must be a Model, not a {type(model).__name__}")
    refuse_dependent(model, "update", "assimilate the whole of each record again")
    if num_samples is not None:
        check_count("num_samples", num_samples)
    pasts = list(posterior) if isinstance(posterior, list | tuple) else [posterior]
    if not pasts or not all(isinstance(past, Posterior) for past in pasts):
        raise InputError(f"a Posterior or a list of them is needed, not {posterior!r:.60}")
    if pasts[0].route and (lacking := set(learned_leaves(model)) - set(pasts[0].parameters)):
        raise InputError(f"the model learns {min(lacking)}, of which the posterior has no draws")
    return pasts


def _each_following(model: Model, ends: list[Ending], data: Any, inputs: Any) -> list[Following]:
    count, data = len(ends), rows_for_each(model, ends, data)
    inputs = [inputs] * count if inputs is None or is_labelled(inputs) else inputs
    for what, given in (("new rows", data), ("inputs", inputs)):
        if is_labelled(given) or not hasattr(given, "__len__") or len(given) != count:
            raise InputError(
                f"there are {count} posteriors, so the {what} must be a list of {count}"
            )
    parts = []
    for number, end in enumerate(ends):
        try:
            parts.append(following(model, end, data[number], inputs[number], number))
        except InputError as error:
            raise InputError(f"record {number}: {error}") from error
    return parts


def _at_medians(model: Model, past: Posterior) -> Model:
    medians = {name: np.median(draws, 0) for name, draws in past.parameters.items()}
    return with_values(model, {name: own.astype(float_type()) for name, own in medians.items()})


def _tuned(
    model: Model, pasts: list[Posterior], parts: list[Following]
) -> tuple[Model, list[Record], list[str]]:
    """With steps that suit where the data have led so far."""
    records = [record for part in parts for record in part.records]
    last = np.concatenate([carrying.last_states(model, past)[:8] for past in pasts], 1)
    if last.shape[1] != len(records):
        raise InputError(
            f"the posterior has {last.shape[1]} records, but the new rows {len(records)}"
        )
    states = [
        own.reshape(-1, *model.state_shape).astype(float_type()) for own in last.swapaxes(0, 1)
    ]
    tuned, split, notes = assimilating.tuned(_at_medians(model, pasts[0]), records, states, model)
    rows = np.concatenate([inputs for _, inputs in records])
    return with_solver_for(tuned, rows, np.concatenate(states), pasts[0].parameters), split, notes


def _solved(
    model: Model,
    pasts: list[Posterior],
    records: list[Record],
    draws: int,
    generator: np.random.Generator,
    options: dict[str, Any],
) -> tuple[Problem, Any, Belief]:
    wide, sources = model_in_double(model), [past.labels and past.labels.source for past in pasts]
    with jax.enable_x64():
        space = Space(learned_leaves(wide) if pasts[0].parameters else {})
        belief = carrying.restored(model, space, pasts)
        linear = belief.method == "importance" if belief.method else None  # It is slow to tell.
        problem = Problem.of(wide, records, space, draws, generator, linear, **options)
        whole = carrying.whole_records(model, pasts)
        length = max((len(values) for values, _ in whole), default=0)
        method = belief.method or plan_update(Description.of(problem), len(belief.points), length)
        with_room(problem, (method,))
    if method not in ("replay", "importance"):
        refuse_demands(model, f"update by {method}", [Demand.EXACT])
    record = _replayable(model, pasts[0], whole, problem) if method == "replay" else None
    usual = as_array(sources[0].values[0]) if sources[0] else records[0][0][1:]
    with jax.enable_x64():
        return problem, *continue_with(method, problem, belief, record, usual)


def _replayable(model: Model, past: Posterior, whole: list[Any], problem: Problem) -> Problem:
    tuned, records, _ = assimilating.tuned(_at_medians(model, past), whole, None, start=model)
    wide = model_in_double(tuned)
    with jax.enable_x64():
        return Problem.of(wide, records, problem.space, problem.draws, problem.generator)


def _posteriors(
    model: Model,
    past: Posterior,
    parts: list[Following],
    records: list[Record],
    problem: Problem,
    outcome: Outcome,
) -> list[Posterior]:
    """Of the new rows alone, with the evidence of everything so far."""
    skipped = [part.skipped for part in parts for _ in part.records]
    rows = [record[2][count:] for record, count in zip(records, skipped, strict=True)]
    gain, sources = outcome.result.log_evidence, [(part.source, 0) for part in parts]
    evidence = (
        None if gain is None or past.log_evidence is None else float(past.log_evidence + gain)
    )
    outcome = outcome._replace(result=outcome.result._replace(log_evidence=None))
    found = assimilating.posteriors_of(model, sources, problem, outcome, rows)
    return [replace(own, route=past.route, log_evidence=evidence) for own in found]


def _inherited(past: Posterior) -> tuple[str, ...]:
    """A state forgets an old fault, but the parameters do not."""
    if not past.warnings or (past.warnings[0].startswith(_EARLIER) and not past.parameters):
        return ()
    return (_EARLIER + past.warnings[0].removeprefix(_EARLIER),)
