"""Limits from the public files of CRESST-III and DAMIC."""

import numpy as np
import pytest

import fbjax as fb
from benchmarks import cresst, damic


@pytest.mark.slow
def test_cresst_iii_is_reproduced(shared_data):
    data = cresst.detector_a(shared_data)
    found = cresst.curve(data, cresst.PUBLISHED)
    assert (len(data[1]), found.message) == (441, "valid")
    np.testing.assert_allclose(found.observed, list(cresst.PUBLISHED.values()), rtol=0.25)


@pytest.mark.slow
def test_damic_loads_as_published_and_shows_its_excess(shared_data):
    experiment, events = data = damic.ccds(shared_data)
    assert (len(events), events.unit, experiment.response.unit) == (724, "keVee", "keVee")
    with pytest.warns(fb.FbjaxWarning, match="At 0.5 GeV: no sensitivity"):
        found = damic.curve(data, "optimum_interval", [0.5, 2.0])
    assert found.gaps.tolist() == [True, False]
    assert found.observed[1] > found.expected[4, 1]
