"""Rows that share a time, blank doses, and rows that are flagged as having no reading."""

import numpy as np
import pandas as pd
import pytest
from support import decay_model

import prsmoother_jax as prs
from prsmoother_jax.records.observations import Expected
from prsmoother_jax.records.sources import as_observations

pytestmark = pytest.mark.filterwarnings("error::prsmoother_jax.errors.TrustWarning")

NAN = np.nan
SINGLE = {"prior": prs.priors.Normal(0.0, 1.0, shape=(1,))}
BOLUS = {"events": {"amt": lambda params, x, amount: x + amount}}
ONE, UNNAMED = decay_model(**SINGLE, sensors=("y",)), decay_model(**SINGLE)
DOSED = decay_model(**SINGLE, **BOLUS)
FLOWING = prs.Model(
    prs.ode(lambda p, x: -x),
    lambda p, x: x,
    **SINGLE,
    observation_noise=prs.noise.Gaussian(1.0),
    **BOLUS,
)
TRIPLES = pd.DataFrame({"time": [0, 0, 0, 1, 1, 1, 3, 3, 3], "y": [1.5, 1.5, 2, 3, 4, 5, 6, 6, 6]})


def read(model, data, inputs=None, record=0):
    """Times, readings and inputs, side by side."""
    source = as_observations(Expected.of(model, pauses=True), data, inputs)
    known = source.inputs[record][:, : len(model.inputs)]
    return np.c_[source.time(record), source.values[record], known]


def csv(tmp_path, text, **options):
    (tmp_path / "data.csv").write_text(text.replace(" ", "\n"))
    return prs.read(tmp_path / "data.csv", **options)


@pytest.mark.parametrize("model", [ONE, UNNAMED])
@pytest.mark.parametrize("more", [{}, {"replicate": [1, 2, 3] * 3}, {"rep": list("abc") * 3}])
def test_every_replicate_keeps_its_row(model, more):
    wanted = np.insert(TRIPLES.to_numpy(), 6, [2, NAN], 0)
    for name in ("time", "elapsed", "day"):
        table = TRIPLES.assign(**more).rename(columns={"time": name})
        np.testing.assert_array_equal(read(model, table), wanted)


def test_replicates_of_two_sensors_may_be_wide_or_long():
    wide = TRIPLES[:6].assign(z=-TRIPLES["y"], rep=[1, 2, 3] * 2)
    np.testing.assert_array_equal(read(decay_model(), wide), wide[["time", "y", "z"]])
    long = wide.melt(["time", "rep"])
    np.testing.assert_array_equal(
        read(decay_model(sensors=("y", "z")), long), wide[["time", "y", "z"]]
    )


def test_equal_replicates_of_one_subject_are_judged_with_the_others():
    table = pd.concat([TRIPLES.assign(id=1), TRIPLES[-2:].assign(id=2)], ignore_index=True)
    assert len(read(ONE, table, record=1)) == 2
    assert len(read(ONE, TRIPLES[-2:].assign(rep=[1, 2]))) == 2


def test_accidents_are_not_taken_for_replicates_in_silence(tmp_path):
    copied = "time,y,amt 0,1, 1,2, 1,2, 2,4,"
    with pytest.raises(prs.InputError, match=r"duplicate time 1: line 3 and line 4.*repeats"):
        read(DOSED, csv(tmp_path, copied))
    with pytest.warns(prs.TrustWarning, match="line 3 and line 4 have the same readings"):
        assert len(read(FLOWING, csv(tmp_path, copied))) == 4
    for model in (DOSED, FLOWING):
        assert len(read(model, csv(tmp_path, copied, repeats="keep"))) == 4
        assert len(read(model, csv(tmp_path, copied, repeats="merge"))) == 3
    with pytest.raises(prs.InputError, match="differ in 'cow'"):
        read(ONE, TRIPLES.assign(cow=list("abc") * 3))
    with pytest.warns(prs.TrustWarning, match="repeat an event"):
        read(FLOWING, csv(tmp_path, "time,y,amt 0,,5 0,,5 1,2,"))
    with pytest.raises(prs.InputError, match="fit and smooth cannot take several rows"):
        as_observations(Expected.of(ONE), TRIPLES)


@pytest.mark.parametrize("model", [DOSED, FLOWING])
@pytest.mark.parametrize(
    "text",
    [
        "#ID,TIME,AMT,DV,EVID,MDV,WT 1,0,9,0,1,1,70 1,1,.,4,0,0,70 1,1,8,0,1,1,70 1,1,0,0,0,0,70",
        "TIME,AMT,DV,MDV 0,9,-99,1 1,,4,0 1,8,.,1 1,,0,",
        "time,amt,conc,evid 1,0,4,0 1,8,0,1 1,0,0,0 0,9,0,1",
        "time,amt,conc 0,9, 1,,4 1,8, 1,,0",
    ],
)
def test_row_order_decides_and_a_flagged_zero_is_no_reading(tmp_path, model, text):
    wanted = [[0, NAN, 9], [1, 4, 0], [1, NAN, 8], [1, 0, 0]]
    np.testing.assert_array_equal(read(model, csv(tmp_path, text)), wanted)


def test_added_doses_follow_the_readings_at_their_times(tmp_path):
    text = "ID,TIME,AMT,DV,MDV,ADDL,II 1,0.1,9,0,1,2,0.2 1,0.3,.,4,0,.,. 2,0,5,0,1,, 2,1,0,3,0,,"
    wanted = [[0.1, NAN, 9], [0.3, 4, 0], [0.3, NAN, 9], [0.5, NAN, 9]]
    np.testing.assert_array_equal(read(FLOWING, csv(tmp_path, text)), wanted)
    assert len(read(FLOWING, csv(tmp_path, text), record=1)) == 2


def test_a_long_table_keeps_a_dose_between_its_readings(tmp_path):
    text = (
        "id,time,what,dv,amt,evid 1,0,b,1,,0 1,0,,0,9,1 1,0,a,2,,0 1,0,b,3,,0 2,0,a,5,,0 2,1,b,6,,0"
    )
    found = read(decay_model(sensors=("a", "b"), **BOLUS), csv(tmp_path, text))
    np.testing.assert_array_equal(found, [[0, NAN, 1, 0], [0, NAN, NAN, 9], [0, 2, 3, 0]])


def test_doses_may_come_in_a_table_of_their_own():
    samples = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0.5, 2, 0.5, 1], "y": [1.0, 2, 3, 4]})
    doses = pd.DataFrame({"id": 1, "time": [0, 0.5, 0.51, 9], "amt": [5, 6, 7, 8]})
    doses = pd.concat([doses, doses.assign(id=3)], ignore_index=True)
    wanted = [[0, NAN, 5], [0.5, 1, 6], [0.51, NAN, 7], [2, 2, 0]]
    np.testing.assert_array_equal(read(FLOWING, samples, doses), wanted)
    np.testing.assert_array_equal(read(FLOWING, samples, doses, 1), [[0.5, 3, 0], [1, 4, 0]])


def test_a_blank_is_none_only_for_an_event(tmp_path):
    text = "time,y,amt 0,1, 2,,3 2,5, 3,6,"
    with pytest.raises(prs.InputError, match=r"'amt' is missing in line 2.*Model\(events"):
        read(decay_model(**SINGLE, inputs=("amt",)), csv(tmp_path, text))
    found = read(decay_model(**SINGLE, events=["amt"]), csv(tmp_path, text))
    np.testing.assert_array_equal(found[:, 2], [0, 0, 0, 3, 0])  # On the row that drives the step.


@pytest.mark.parametrize(("column", "message"), [("ADDL", "more doses"), ("EVID", "a reset")])
def test_what_would_change_the_doses_is_not_passed_over(tmp_path, column, message):
    with pytest.raises(prs.InputError, match=f"line 2: '{column}' asks for {message}"):
        read(FLOWING, csv(tmp_path, f"TIME,AMT,DV,{column} 0,9,.,4 1,.,4,0"))
