import hashlib

import numpy as np
import pytest

from dstoch import InputError
from dstoch.inputs.spec import relative_to
from dstoch.steps.common.data import DataSpec, data_digest


def test_the_table_is_read_beside_the_pipeline_and_leaves_no_setting(tmp_path):
    (tmp_path / "t.csv").write_text("age;x\n1,250;2\n")
    with relative_to(tmp_path):
        keys = DataSpec(data="t.csv", columns={"time": "age"}, decimal=",")
    assert keys.table(["time"], ["x"]).numbers("time").tolist() == [1.25]
    assert keys.model_dump() == {}
    with pytest.raises(InputError, match=r'key "columns\.time": unknown key'):
        keys.table(["x"], [])


def test_the_digest_is_that_of_released_stores_and_sees_labels():
    expected = hashlib.sha256(np.array([1.0, 0.0, 2.0, 4.0]).tobytes()).hexdigest()[:24]
    assert data_digest(np.array([1, 2]), np.array([-0.0, 4])) == f"2 rows, sha256 {expected}"
    assert data_digest([1, 2], ["ab", "c"]) != data_digest([1, 2], ["a", "bc"])
