"""A table with an id column is one record for each unit."""

import numpy as np
import pandas as pd
import pytest
from support import decay_model

import prsmoother_jax as prs
from prsmoother_jax.records.observations import Expected
from prsmoother_jax.records.sources import as_observations

pytestmark = pytest.mark.filterwarnings("error::prsmoother_jax.errors.TrustWarning")

SINGLE = {"prior": prs.priors.Normal(0.0, 1.0, shape=(1,))}
ONE, UNNAMED = decay_model(**SINGLE, sensors=("conc",)), decay_model(**SINGLE)
PAIR = decay_model(sensors=("a", "b"))
TABLE = pd.DataFrame(
    {"ID": [2, 2, 2, 10, 10, 1, 1], "time": [0, 2, 4, 1, 2, 0, 3], "conc": np.arange(7.0) + 0.5}
)
EXPECTED = [[5.5, np.nan, np.nan, 6.5], [0.5, np.nan, 1.5, np.nan, 2.5], [3.5, 4.5]]


def read(model, data, inputs=None):
    return as_observations(Expected.of(model), data, inputs)


def check(source, ids=(1, 2, 10)):
    assert source.ids == ids
    assert [times[0] for times in source.times] == [0, 0, 1]
    for found, wanted in zip(source.values, EXPECTED, strict=True):
        np.testing.assert_array_equal(found[:, 0], wanted)


@pytest.mark.parametrize("name", ["ID", "Subject", "patient_id", "USUBJID", "unit", "Site"])
@pytest.mark.parametrize("model", [ONE, UNNAMED])
def test_each_unit_is_a_record_whatever_the_order_of_rows(tmp_path, name, model):
    table = TABLE.rename(columns={"ID": name}).sample(frac=1, random_state=0)
    table.to_csv(tmp_path / "a.csv", index=False)
    table.to_excel(tmp_path / "a.xlsx", index=False)
    forms = (table, table.set_index([name, "time"]), table.to_dict("list"))
    for data in (*forms, tmp_path / "a.csv", tmp_path / "a.xlsx"):
        check(read(model, data))
    check(read(model, table.assign(**{name: "S" + table[name].astype(str)})), ("S1", "S2", "S10"))


def test_the_option_names_the_column_or_denies_that_there_is_one():
    check(read(ONE, prs.read(TABLE.rename(columns={"ID": "cow"}), id="cow")))
    assert read(ONE, prs.read(TABLE.assign(time=range(7)), id=False)).lengths == [7]
    assert read(ONE, TABLE[:3]).form == "record"
    assert read(ONE, prs.read(TABLE[:3], id="ID")).ids == (2,)


def test_subjects_outrank_their_sites_and_rival_ids_are_refused():
    check(read(ONE, TABLE.assign(site=list("aaaaabb"), subject=list("xxxyyzz"))))
    with pytest.raises(prs.InputError, match="told apart by ID, patient; choose"):
        read(ONE, TABLE.assign(patient=list("aaaaabb")))
    with pytest.raises(prs.InputError, match="row 1 has no 'ID'"):
        read(ONE, TABLE.assign(ID=[2, None, 2, 10, 10, 1, 1]))


def test_a_misspelt_id_is_pointed_out_and_a_total_is_no_record(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "id,time,conc\nAnn,0,1\nAnn,1,2\nann,2,3\nMax,0,1\nMax,1,2\nMax,2,3\nTotal,,12"
    )
    with pytest.warns(prs.TrustWarning, match="'Ann' and 'ann' in 'id' were taken as two"):
        assert read(ONE, path).ids == ("Ann", "Max", "ann")


def test_a_long_table_has_ids_too_and_its_stations_stay_sensors():
    wide = TABLE.rename(columns={"conc": "a"}).assign(b=-TABLE["conc"])
    long = wide.melt(["ID", "time"], var_name="station").sample(frac=1, random_state=1)
    check(source := read(PAIR, long))
    np.testing.assert_array_equal(source.values[2][:, 1], [-3.5, -4.5])
    for model in (PAIR, decay_model()):
        assert read(model, long[long["ID"] == 2].reset_index(drop=True)).form == "record"


def test_inputs_go_with_their_own_unit():
    model, push = decay_model(**SINGLE, inputs=("push",)), np.arange(4.0)
    table = pd.DataFrame({"id": list("baba"), "time": [0, 0, 1, 1], "y": 1.5})
    apart = table.assign(push=push)[::-1].drop(columns="y").to_dict("list")
    for data, inputs in ((table.assign(push=push), None), (table, push), (table, apart)):
        assert [own[:, 0].tolist() for own in read(model, data, inputs).inputs] == [[1, 3], [0, 2]]
    with pytest.raises(prs.InputError, match="id b: the input 'push' is missing in row 2"):
        read(model, table.assign(push=[0, 1, None, 3]))


def test_a_fit_with_values_by_record_takes_only_its_own_ids():
    model = decay_model(prs.learn(0.9, per_record=True), **SINGLE)
    check(as_observations(Expected.of(model, {"ids": [1, 2, 10]}), TABLE))
    with pytest.raises(prs.InputError, match="records 1, 2, 3, but these are 1, 2, 10"):
        as_observations(Expected.of(model, {"ids": [1, 2, 3]}), TABLE)


def test_inspect_lists_the_records():
    assert "3 by 'ID', of 2 to 3 rows: 1, 2, 10" in prs.read(TABLE).describe()
    assert "3 records of 2 to 5 steps" in prs.read(TABLE).describe(ONE)
