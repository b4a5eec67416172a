"""Marking leaves of a model as learned, and moving them to and from an unconstrained space."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from prsmoother_jax.errors import InputError
from prsmoother_jax.execution import (
    Frozen,
    PyTree,
    disk_cache,
    hashable,
    is_concrete,
    path_name,
    pytree,
    replace,
    static,
)
from prsmoother_jax.model.distributions.bounds import confine, log_slope, release
from prsmoother_jax.model.distributions.dependent import DependentPrior, is_function
from prsmoother_jax.model.distributions.foreign import (
    FieldDistribution,
    check_distribution,
    check_proper,
    frozen_density,
    log_density,
    own_shape,
    warn_if_rounded,
)
from prsmoother_jax.model.distributions.gaussian_fit import free_gaussian
from prsmoother_jax.model.distributions.packings import NonZero
from prsmoother_jax.model.distributions.supports import check_untied, support

T = TypeVar("T")


@pytree
class Learned:
    """A value with its bounds and prior. Build one with `learn`."""

    value: Any
    bounds: tuple[Any, Any] = static(default=(-np.inf, np.inf))
    scale: float = static(default=1.0)
    prior: Any = static(default=None, compare=False)
    per_record: bool = static(default=False)
    records: int = static(default=0)  # If above 0, `value` has a leading axis of them.
    density: Frozen | None = static(default=None)  # Of the prior, which it stands in for.
    # If it has fewer unknowns than entries. Bounds, scale and prior are then the unknowns'.
    packing: Any = static(default=None)

    @property
    def packed(self) -> "Learned":
        """Its unknowns alone, as a value in which every entry is free."""
        if self.packing is None:
            return self
        return replace(self, value=self.packing.pack(self.value), packing=None)

    @property
    def free_shape(self) -> tuple[int, ...]:
        """Of `to_free`."""
        shape = np.shape(self.value)
        return (*shape[: bool(self.records)], self.packing.size) if self.packing else shape

    @property
    def positive(self) -> bool:
        """Whether its one bound is zero, from below."""
        return self.bounds == (0, np.inf)

    @property
    def has_prior(self) -> bool:
        """Whether it has a proper prior: its own, or a uniform one between two bounds."""
        return self.prior is not None or all(np.isfinite(end).all() for end in self.bounds)

    @property
    def dependent(self) -> bool:
        """Whether its prior is a function of `params`, so that only `hierarchy` can evaluate it."""
        return isinstance(self.prior, DependentPrior)

    @property
    def _unit(self) -> np.ndarray:
        return np.where(np.isfinite(self.bounds[0]) | np.isfinite(self.bounds[1]), 1, self.scale)

    def to_free(self) -> jax.Array:
        """The value in units where a change of 1 is large and no bound applies."""
        value = self.packed.value
        free = jnp.log(value) if self.positive else release(value, *self.bounds)
        return free / self._unit.astype(free.dtype)

    def from_free(self, free: Any) -> jax.Array:
        """Invert `to_free`."""
        value = self._confined(jnp.asarray(free))
        return self.packing.unpack(value) if self.packing else value

    def _confined(self, free: jax.Array) -> jax.Array:
        if isinstance(self.prior, FieldDistribution):
            latent = self.prior.each("place", free * self.scale)
            return jnp.exp(latent) if self.positive else latent
        return jnp.exp(free) if self.positive else confine(free * self._unit, *self.bounds)

    def colour(self, draw: jax.Array) -> jax.Array:
        """Turn a standard normal `draw`, shaped like the value, into a free value from the prior.

        The map is affine. It is exact for a prior from `priors`, and for a normal or log-normal
        distribution that no bound cuts. For any other it is a Gaussian approximation. With no
        prior, it is a spread of 1 about the present value.
        """
        if not self.has_prior:
            return self.to_free() + draw
        if isinstance(self.prior, FieldDistribution):
            return self.prior.each("from_standard", draw).astype(draw.dtype) / self.scale
        centre, root = self._gaussian(draw.dtype)
        flat = draw.reshape(-1, len(centre))
        spread = flat * root if root.ndim == 1 else jnp.matmul(flat, root.T, precision="highest")
        return (centre + spread).reshape(draw.shape)

    def whiten(self, free: jax.Array) -> jax.Array:
        """Invert `colour`."""
        if not self.has_prior:
            return free - self.to_free()
        if isinstance(self.prior, FieldDistribution):
            return self.prior.each("to_standard", free * self.scale).astype(free.dtype)
        centre, root = self._gaussian(free.dtype)
        flat = free.reshape(-1, len(centre)) - centre
        draw = flat / root if root.ndim == 1 else solve_triangular(root, flat.T, lower=True).T
        return draw.reshape(free.shape)

    def _gaussian(self, dtype: Any) -> list[np.ndarray]:
        shape, form = self.free_shape[bool(self.records) :], jax.tree.structure(self.packed)
        return [part.astype(dtype) for part in free_gaussian(form, shape)]

    def log_jacobian(self, free: jax.Array) -> jax.Array:
        """Of `from_free`, summed over the entries."""
        return jnp.sum(log_slope(free, *self.bounds) + np.log(self._unit))

    def log_prior(self, free: jax.Array) -> jax.Array:
        """The log-density of `free`, less the share that bounds cut off; 0 if it has no prior."""
        if not self.has_prior:
            return jnp.zeros((), free.dtype)
        if isinstance(self.prior, FieldDistribution):
            terms = self.prior.each("latent_log_prob", free * self.scale)
            return (jnp.sum(terms) + free.size * np.log(self.scale)).astype(free.dtype)
        jacobian = self.log_jacobian(free)
        if self.prior is None:
            widths = np.subtract(self.bounds[1], self.bounds[0])
            return jacobian - np.log(np.broadcast_to(widths, free.shape)).sum()
        return jacobian + jnp.sum(log_density(self.prior, self._confined(free)))


@disk_cache()
def learn(
    value: Any,
    *,
    positive: bool = False,
    scale: float | None = None,
    prior: Any = None,
    bounds: tuple[Any, Any] | None = None,
    per_record: bool = False,
) -> Any:
    """Mark a leaf of a `Model` as unknown, starting from `value` (any shape).

    Given a pytree, such as an Equinox or Flax module, it marks every floating-point array in it.

    Args:
        positive: Keep it above zero, by learning its logarithm. Entries that start at zero stay
            there, and `prior` and `bounds` are those of the others.
        scale: Roughly how far it may have to move, in its own units. The default is the size of
            `value`, or 1 if that is zero. Not used if it has a bound.
        prior: A distribution, for each entry or for all. The value stays where it has density.
            A field may have `priors.Matern`, or `priors.Normal` with a covariance. With `positive`,
            those two are the prior of its logarithm. A function `params -> distribution` makes it
            depend on other values, which with `per_record` pools the records partially. It may
            then take the record's first row of inputs as a second argument.
        bounds: (low, high), either of which may be None. They truncate the prior.
        per_record: Give each record a value of its own.
    """

    def mark(leaf: Any) -> Learned:
        whole = as_float(leaf, "a learned value")
        if not (positive and 0 < np.count_nonzero(whole) < np.size(whole)):
            return _learn_array(leaf, positive, scale, prior, bounds, per_record)
        packing = NonZero.of(whole)
        start, own = packing.pack(whole), packing.prior(prior)
        try:
            others = _learn_array(start, positive, scale, own, bounds, per_record)
        except InputError as error:
            raise InputError(f"{error}; only the entries that are not zero are learned") from error
        return replace(others, value=whole, packing=packing)

    def mark_floats(leaf: Any) -> Any:
        kind = getattr(leaf, "dtype", float if isinstance(leaf, float) else int)
        return mark(leaf) if jnp.issubdtype(kind, jnp.floating) else leaf

    def visit(node: Any) -> Any:
        if callable(node):  # A module's whole numbers are its sizes.
            return jax.tree.map(mark_floats, node)
        return mark(node) if type(node) is int or _is_numbers(node) else mark_floats(node)

    if _is_numbers(value) or jax.tree_util.all_leaves([value]):
        return mark(value)
    return jax.tree.map(visit, value, is_leaf=lambda node: callable(node) or _is_numbers(node))


def _is_numbers(node: Any) -> bool:
    """Whether it is a list or a plain tuple that stands for one array."""
    if type(node) not in (list, tuple):
        return False
    try:
        return np.asarray(node).dtype.kind in "iuf"
    except ValueError:
        return False


def _learn_array(
    value: Any, positive: bool, scale: float | None, prior: Any, bounds: Any, per_record: bool
) -> Learned:
    value = as_float(value, "a learned value")
    if positive and np.any(value <= 0):
        raise InputError(f"a positive parameter cannot start at {np.min(value):g}")
    if scale is None:
        scale = float(np.sqrt(np.mean(np.square(value, dtype=np.float64)))) or 1.0
    if not 0 < scale < np.inf:
        raise InputError(f"the scale of a learned value must be positive, not {scale}")
    check_proper(prior)
    low, high = _given_bounds(bounds, value)
    density = None
    if is_function(prior):  # Its support is found when the model is built.
        prior = DependentPrior(prior)
    elif _is_gaussian_field(prior, positive or bounds is not None):
        prior = _field_distribution(prior, value, positive, bounds)
        density = frozen_density(prior, value.shape)
    elif prior is not None:
        ends = _prior_support(prior, value)
        low, high = np.maximum(low, ends[0]), np.minimum(high, ends[1])
        density = frozen_density(prior, value.shape)
    if positive:
        low, scale = np.maximum(low, 0), 1.0
    bounds = (hashable(low), hashable(high))
    return Learned(value, bounds, float(scale), prior, per_record, 0, density)


def _is_gaussian_field(prior: Any, bounded: bool) -> bool:
    """Whether it is a Gaussian from `priors`. Bounds cut off one with independent entries."""
    independent = getattr(prior, "covariance", False) is None
    return getattr(prior, "gaussian", False) and not (independent and bounded)


def _field_distribution(
    prior: Any, value: np.ndarray, positive: bool, bounds: Any
) -> FieldDistribution:
    if bounds is not None:
        raise InputError(
            "a value with a correlated prior takes no bounds; use positive=True, or learn a free "
            "field and confine it in the model, for instance with a sigmoid"
        )
    if names := [*learned_leaves(prior)]:
        raise InputError(
            f"the prior of a learned value must be fixed, but learns its {names[0]}; put that in "
            "params, and give a prior that is a function of them"
        )
    if prior.shape != value.shape[value.ndim - len(prior.shape) :]:
        raise InputError(
            f"a prior of shape {prior.shape} does not fit a value of shape {value.shape}"
        )
    return FieldDistribution(prior, positive)


def _given_bounds(bounds: Any, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        low, high = (None, None) if bounds is None else bounds
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        low, high = (np.broadcast_to(np.asarray(end, float), value.shape) for end in (low, high))
    except (TypeError, ValueError) as error:
        raise InputError(f"bounds must be (low, high) for the value, not {bounds!r}") from error
    if not np.all((low < value) & (value < high)):
        raise InputError(
            f"a learned value must start strictly inside its bounds {bounds}, not at {value}"
        )
    return low, high


def _prior_support(prior: Any, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    check_distribution(prior, "the prior of a learned value")
    check_untied(prior)
    warn_if_rounded(prior)
    own = own_shape(prior)
    if np.prod(own) > 1 and own != value.shape[value.ndim - len(own) :]:
        raise InputError(f"a prior of shape {own} does not fit a value of shape {value.shape}")
    with jax.ensure_compile_time_eval(), jax.enable_x64():
        try:
            dense = np.isfinite(jax.jit(lambda x: log_density(prior, x))(value.astype(float))).all()
        except ValueError:  # NumPyro's own complaint.
            dense = False
    low, high = support(prior, value) if dense else (value, value)
    if not np.all((low < value) & (value < high)):
        raise InputError(f"the prior has no density at the start, {value}, or ends there")
    return low, high


@pytree
class Fixed:
    """A part of `params` that is not a number, such as a module's activation function."""

    value: Any = static()


def float_type() -> np.dtype:
    """float32, or float64 if the user has enabled it in JAX."""
    return jnp.result_type(float)


def as_float(value: Any, what: str) -> Any:
    """Copy into a finite floating-point array. Learned and traced values pass through.

    It keeps every digit that it was given. JAX rounds it on use, unless float64 is enabled then.
    """
    if isinstance(value, Learned) or not is_concrete(value):
        return value
    single = getattr(value, "dtype", None) == np.float32
    try:
        array = np.array(value, float_type() if single else np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a number or an array, not {value!r:.80}") from error
    if not (np.abs(array) <= np.finfo(float_type()).max).all():
        raise InputError(f"{what} must be finite")
    return array


def is_learned(node: object) -> bool:
    """Whether `node` came from `learn`."""
    return isinstance(node, Learned)


def resolve(tree: T, *, every_record: bool = False) -> T:
    """Replace every learned leaf by its current value: the first record's, if they differ."""

    def value(node: Any) -> Any:
        if isinstance(node, Fixed):
            return node.value
        if not is_learned(node):
            return jnp.asarray(node)
        return jnp.asarray(node.value[0] if node.records and not every_record else node.value)

    return jax.tree.map(value, tree, is_leaf=lambda node: isinstance(node, Learned | Fixed))


def _map_per_record(change: Callable[[Learned], Learned], tree: T) -> T:
    def visit(node: Any) -> Any:
        return change(node) if is_learned(node) and node.per_record else node

    return jax.tree.map(visit, tree, is_leaf=is_learned)


def for_records(tree: T, count: int) -> T:
    """Give each of `count` records its own copy of the values that differ by record."""

    def repeat(node: Learned) -> Learned:
        if node.records not in (0, count):
            raise InputError(
                f"the model has values of its own for each of {node.records} records, not {count}; "
                "pass the same records in the same order, or use assimilate on new ones"
            )
        value = node.value if node.records else np.repeat(node.value[None], count, 0)
        return replace(node, value=value, records=count)

    return _map_per_record(repeat, tree)


def chosen_record(tree: T, record: int | None) -> T:
    """`of_record`, for a user's choice. They need make none unless there are several."""
    count = max((leaf.records for leaf in learned_leaves(tree).values()), default=0)
    if count > 1 and (record is None or (is_concrete(record) and record not in range(count))):
        raise InputError(
            f"the model has values of its own for each of {count} records, so say which is meant "
            f"with record=0 to {count - 1}"
        )
    return of_record(tree, 0 if record is None else record) if count else tree


def of_record(tree: T, record: Any) -> T:
    """Keep one record's copy of the values that differ by record."""

    def pick(node: Learned) -> Learned:
        value = jnp.asarray(node.value)[record] if node.records else node.value
        return replace(node, value=value, records=0)

    return _map_per_record(pick, tree)


def learned_leaves(tree: PyTree) -> dict[str, Learned]:
    """The learned leaves by dotted name."""
    nodes = jax.tree.leaves_with_path(tree, is_leaf=is_learned)
    return {path_name(path): node for path, node in nodes if is_learned(node)}


def repeated_names(tree: PyTree) -> list[list[str]]:
    """The names of the learned leaves that came from one call of `learn`, for each such call."""
    places: dict[int, list[str]] = {}
    for name, leaf in learned_leaves(tree).items():
        if isinstance(leaf.value, np.ndarray):  # Each call makes an array of its own.
            places.setdefault(id(leaf.value), []).append(name)
    return [names for names in places.values() if len(names) > 1]


def free_values(tree: PyTree) -> dict[str, jax.Array]:
    """The learned leaves in their unconstrained space."""
    return {name: node.to_free() for name, node in learned_leaves(tree).items()}


def with_values(tree: T, values: Mapping[str, Any]) -> T:
    """Set the named learned leaves."""

    def update(path: jax.tree_util.KeyPath, node: Any) -> Any:
        name = path_name(path)
        return replace(node, value=values[name]) if is_learned(node) and name in values else node

    return jax.tree.map_with_path(update, tree, is_leaf=is_learned)


def with_free_values(tree: T, free: Mapping[str, Any]) -> T:
    """Set the named learned leaves from their unconstrained space."""
    nodes = learned_leaves(tree)
    return with_values(tree, {name: nodes[name].from_free(value) for name, value in free.items()})
