"""The recipes for a study's table run as written."""

import re

import pytest
from support import ROOT


@pytest.mark.slow
@pytest.mark.filterwarnings("error::prsmoother_jax.errors.TrustWarning")
def test_the_recipes_give_what_their_comments_say():
    page, names = (ROOT / "docs" / "studies.md").read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert list(names["rates"]) == ["params.ke[id=A]", "params.ke[id=B]"]
    assert names["rates"].mean().tolist() == pytest.approx([0.2, 0.2], abs=0.03)
    assert names["replicates"]["blood_mean"].nunique() == 1
    assert names["replicates"]["conc_observed"].tolist() == pytest.approx([2.9, 2.6])
    assert names["bands"]["conc_mean"].tolist() == pytest.approx([7.9, 7.9, 1.2], abs=0.3)
    assert names["chance_above_8"].shape == (3, 1)
