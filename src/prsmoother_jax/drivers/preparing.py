"""What every driver does to a model and its data before a run."""

import dataclasses

import jax
import numpy as np

from prsmoother_jax.model.composed_noise import Wrapped, noise_parts
from prsmoother_jax.model.model import Model
from prsmoother_jax.model.parameters import float_type, for_records
from prsmoother_jax.model.stepper import with_sound_integrator
from prsmoother_jax.records.observations import Observations


def known_rows(source: Observations) -> np.ndarray:
    """The rows (n, width) of inputs of up to 256 records."""
    chosen = np.unique(np.linspace(0, len(source.lengths) - 1, 256).astype(int))
    return np.concatenate([source.inputs[record] for record in chosen])


def model_for(model: Model, source: Observations, *, bends: bool = True) -> Model:
    """The model with values of its own for each record, and an integrator that suits them."""
    model = for_records(model, len(source.lengths))
    return with_sound_integrator(model, known_rows(source), bends=bends)


def continued(model: Model, source: Observations) -> Observations:
    """The same readings as the networks should see them: angles, for one, without their jumps."""
    noise = model.observation_noise
    if not (model.censored or any(isinstance(part, Wrapped) for part in noise_parts(noise))):
        return source
    records = [
        noise.continued(
            np.asarray(source.values[n], float_type()),
            np.asarray(_first_reading(model, source.inputs[n][0])),
        )
        for n in range(len(source.lengths))
    ]
    return dataclasses.replace(
        source, values=records if source.form == "list" else np.stack(records)
    )


@jax.jit
def _first_reading(model: Model, inputs: jax.Array) -> jax.Array:
    return model.predict(model.prior.colour(jax.numpy.zeros(model.state_shape)), inputs)
