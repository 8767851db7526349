from pathlib import Path

import matplotlib
import pytest

matplotlib.use("agg")


@pytest.fixture(scope="session")
def root():
    return Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def reference(root):
    "The folder of public data sets, and of other software's results on them."
    folder = root.parent / "shared"
    if not (folder / "expected").is_dir():
        pytest.skip("the reference data are not beside this checkout")
    return folder
