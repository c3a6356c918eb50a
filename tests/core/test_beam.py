import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kustream.core.attenuation import zeta_increments
from kustream.core.beam import Beam
from kustream.core.profiles import BIN_INDEX

ALPHA, BETA = 3e-4, np.array([0.78])


def beam_of(zm, clean_bin):
    zm = np.where(clean_bin < BIN_INDEX, zm[clean_bin], zm)[None].astype(np.float32)
    return zm, Beam.split(zeta_increments(zm, ALPHA, BETA), np.array([clean_bin]), BETA)


def test_uniform_rain_is_recovered_through_the_clutter_with_its_epsilon():
    k = 1.3 * ALPHA * 10 ** (0.78 * 4.2)
    path_km = (BIN_INDEX - 139.5) * 0.125
    true_zm = np.where(path_km > 0, 42 - 2 * k * path_km, np.nan)
    zm, beam = beam_of(true_zm, 160)
    loss = beam.totals.loss(np.array([2 * k * 4.5]))
    new_zm, ze = beam.correct(zm, loss, np.ones(1))
    # The integral includes a bin's own rain, which is half a bin more than its echo has crossed.
    assert ze[0, 140:] == pytest.approx(42 + k * 0.125, abs=0.03)
    assert new_zm[0, 140:] == pytest.approx(true_zm[140:], abs=0.04)
    assert beam.totals.epsilon(loss) == pytest.approx(1.3, rel=0.01)
    assert beam.totals.pia_at(beam.shares_above(np.array([[150]]))[0], loss) == pytest.approx(
        (ze - zm)[0, 150], abs=1e-4
    )


@given(st.floats(-20, 65), st.floats(0, 80), st.integers(140, 175), st.floats(1, 3))
def test_it_ends_on_the_pia_and_ze_does_not_rise_in_the_clutter(level, pia, clean_bin, filling):
    zm, beam = beam_of(np.where(BIN_INDEX >= 140, level, np.nan), clean_bin)
    new_zm, ze = beam.correct(zm, beam.totals.loss(np.array([pia])), np.array([filling]))
    assert (ze - new_zm)[0, -1] == pytest.approx(filling * pia, abs=1e-3)
    assert np.ptp(ze[0, clean_bin:]) < 1e-4 and (np.diff((ze - new_zm)[0, 140:]) > -1e-4).all()
