from . import parameters as parameters, rollouts as rollouts, simulation as simulation
from .bootstrap import (
    Streams as Streams,
    first_state as first_state,
    replicate as replicate,
    replicate_states as replicate_states,
)
from .chance import (
    HeavyStep as HeavyStep,
    draw_next as draw_next,
    draw_operations as draw_operations,
    require_gaussian_steps as require_gaussian_steps,
)
from .corrections import (
    Correction as Correction,
    Draw as Draw,
    draw_corrected as draw_corrected,
    within as within,
)
from .cost import (
    program_cost as program_cost,
    simulator_cost as simulator_cost,
    stage_bytes as stage_bytes,
)
from .demands import Demand as Demand, refuse_demands as refuse_demands
from .dependent_priors import (
    NOT_STATIONARY as NOT_STATIONARY,
    diffuse_entries as diffuse_entries,
    stationary_entries as stationary_entries,
    with_stand_ins as with_stand_ins,
)
from .distributions.bounds import TINY as TINY
from .distributions.foreign import draw_shaped as draw_shaped
from .events import pausing as pausing, with_pauses as with_pauses, without_events as without_events
from .hierarchy import (
    draw_dependent as draw_dependent,
    joint_log_prior as joint_log_prior,
    log_prior as log_prior,
    parents_first as parents_first,
    refuse_dependent as refuse_dependent,
)
from .linearize import (
    linear_misfit as linear_misfit,
    linear_step as linear_step,
    misfit_near as misfit_near,
    prior_rows as prior_rows,
    process_factor as process_factor,
    value_and_jacobian as value_and_jacobian,
)
from .matern import MaternNoise as MaternNoise, MaternPrior as MaternPrior
from .model import Model as Model
from .noise.composed import (
    BySensor as BySensor,
    Censored as Censored,
    Wrapped as Wrapped,
    noise_parts as noise_parts,
)
from .noise.counts import (
    Binomial as Binomial,
    NegativeBinomial as NegativeBinomial,
    Poisson as Poisson,
)
from .noise.covariances import VaryingMatrix as VaryingMatrix
from .noise.custom import Custom as Custom
from .noise.scaled import (
    Gaussian as Gaussian,
    LogNormal as LogNormal,
    Scaled as Scaled,
    StudentT as StudentT,
)
from .noise.sensor import (
    HALF_LOG_TWO_PI as HALF_LOG_TWO_PI,
    Noise as Noise,
    standard_log_prob as standard_log_prob,
)
from .parameters import (
    Learned as Learned,
    as_float as as_float,
    chosen_record as chosen_record,
    float_type as float_type,
    for_records as for_records,
    free_values as free_values,
    is_learned as is_learned,
    learn as learn,
    learned_leaves as learned_leaves,
    resolve as resolve,
    with_free_values as with_free_values,
    with_values as with_values,
)
from .precision.double import (
    in_double as in_double,
    model_in_double as model_in_double,
    narrowed as narrowed,
    narrowing_doubts as narrowing_doubts,
)
from .precision.resolution import result_type as result_type, rounding_doubts as rounding_doubts
from .priors.bounded import From as From, kept_positive as kept_positive
from .priors.normal import EitherPrior as EitherPrior, Normal as Normal, Prior as Prior
from .priors.spectral import (
    FourierPrior as FourierPrior,
    Isotropic as Isotropic,
    Spectral as Spectral,
)
from .priors.stationary import Stationary as Stationary
from .rollouts import (
    is_small as is_small,
    log_likelihood as log_likelihood,
    misfits as misfits,
    path_shocks as path_shocks,
    random_rollout as random_rollout,
    reading_scores as reading_scores,
    shocked_rollout as shocked_rollout,
    standard_draws as standard_draws,
    steered_rollout as steered_rollout,
    step_keys as step_keys,
    unit_errors as unit_errors,
)
from .simulation import (
    Simulation as Simulation,
    draw_observations as draw_observations,
    draw_start as draw_start,
    draw_states as draw_states,
    read_like as read_like,
)
from .stepping.clock import (
    apart_from_records as apart_from_records,
    is_clocked as is_clocked,
    keeping_time as keeping_time,
    with_step as with_step,
)
from .stepping.own_solver import takes_gap as takes_gap
from .stepping.random_step import random_step as random_step
from .stepping.stepper import AMPLE_SUBSTEPS as AMPLE_SUBSTEPS, Stepper as Stepper
from .stepping.stiffness import (
    may_switch as may_switch,
    with_solver_along as with_solver_along,
    with_solver_for as with_solver_for,
    with_solver_for_priors as with_solver_for_priors,
)
from .stepping.substeps import (
    largest_bend as largest_bend,
    with_sound_integrator as with_sound_integrator,
)
from .transition import Transition as Transition
from .variational_cost import (
    background_cost as background_cost,
    four_d_var_cost as four_d_var_cost,
    strong_constraint_cost as strong_constraint_cost,
    window_log_joint as window_log_joint,
)
from .window import (
    Window as Window,
    as_array as as_array,
    as_inputs as as_inputs,
    as_window as as_window,
    check_count as check_count,
    check_support as check_support,
    continued_readings as continued_readings,
    flat_positions as flat_positions,
    impossible_readings as impossible_readings,
    without_positions as without_positions,
)
