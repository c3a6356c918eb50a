import pytest

import kustream
from testbed.columns import write_columns
from testbed.granules import ocean_as_land


@pytest.fixture(scope="session")
def relabelled(brisbane, tmp_path_factory):
    """The real Brisbane granule, with its ocean relabelled as land."""
    return ocean_as_land(brisbane, tmp_path_factory.mktemp("relabelled") / "land.HDF5")


@pytest.fixture
def correct_column(library, tmp_path):
    """The variables of the middle one of 3 × 3 equal columns."""

    def correct_column(zm, pia_srt, settings=None, library=library, **datasets):
        product = kustream.correct(write_columns(tmp_path / "g.h5", zm, pia_srt, **datasets), library, **settings or {})
        return {name: values[len(product) // 2] for name, values in product.items()}

    return correct_column
