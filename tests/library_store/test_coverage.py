import kustream
from kustream.library_store.coverage import coverage_warnings


def test_one_storm_is_described_and_called_too_small_and_too_narrow(brisbane_library):
    library = kustream.open_library(brisbane_library)
    coverage, warnings = library.info()["coverage"], library.info()["warnings"]
    assert coverage["standards_by_month"] == [0] * 11 + [656] and coverage["pia_db"]["greatest"] == 11.77
    assert (coverage["latitudes"], coverage["longitudes"]) == ([-30.2, -24.5], [152.7, 154.9])
    assert [warning.partition(":")[0].split()[-1] for warning in warnings] == ["trust", "kind", "rain", "time", "place"]
    assert "Dec, from 2014-12-06" in repr(library) and "<td" in library._repr_html_()


def test_a_broad_library_gets_no_warning():
    coverage = {"standards_by_month": [9] * 12, "heavy_standards": 900, "cells": 200, "standards_with_place": 90_000}
    assert (
        list(coverage_warnings(dict.fromkeys(("convective", "stratiform_bb", "stratiform_no_bb"), 30_000), coverage))
        == []
    )
