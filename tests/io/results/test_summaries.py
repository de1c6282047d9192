import csv
import io
import itertools

import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from mpsepi.io.results.summaries import as_cell, write_marginals

LABELS = st.one_of(st.integers(), st.text('a,"\n\r =é', max_size=3), st.tuples(st.integers(0, 2), st.just("x")))
NUMBERS = st.one_of(st.sampled_from([0.0, -0.0, 1.0]), st.floats())


@given(st.lists(LABELS, min_size=1, max_size=4, unique=True), st.lists(NUMBERS, min_size=24, max_size=24))
def test_the_marginals_are_written_as_the_csv_module_would(tmp_path_factory, labels, numbers):
    values = np.reshape(numbers, (3, 4, 2))[:, : len(labels)]
    nodes = pd.Index(labels, dtype=object, tupleize_cols=False)
    table = xr.DataArray(values, {"time": [0.0, 0.5, 2.0], "node": nodes, "compartment": ["S", "I"]})
    write_marginals(table, path := tmp_path_factory.getbasetemp() / "marginals.csv")
    keys = itertools.product([0, 0.5, 2], map(as_cell, labels), "SI")
    rows = [(*key, value) for key, value in zip(keys, values.ravel().tolist(), strict=True)]
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows([(*table.dims, "probability"), *rows])
    assert path.read_bytes() == text.getvalue().encode()
