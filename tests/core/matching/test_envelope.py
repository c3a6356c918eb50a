import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kustream.core.matching import envelope

BETA = 0.78


def recursion(ze, k, step_km, shift_db):
    """The paper's equations 9 to 11, gate by gate in linear units: the PIA of an envelope's edge."""
    factor = edge_factor = 1.0
    for gate_ze, gate_k in zip(ze, k, strict=True):
        zm_change = factor * gate_ze * (10 ** (shift_db / 10) - 1)
        factor_change = edge_factor - factor
        ze_change = (zm_change - factor_change * gate_ze) / (factor_change + factor)
        edge_factor *= 10 ** (-0.2 * gate_k * (1 + ze_change / gate_ze) ** BETA * step_km)
        factor *= 10 ** (-0.2 * gate_k * step_km)
    return -10 * np.log10(edge_factor)


@pytest.mark.parametrize("peak_dbz", [25, 38, 45])
@pytest.mark.parametrize("tolerance", [0.1, 0.4])
def test_closed_form_agrees_with_the_papers_recursion(peak_dbz, tolerance):
    step_km = 0.001
    ze = 10 ** ((peak_dbz - 10 * np.linspace(-1, 0.5, 5000) ** 2) / 10)
    k = 3e-4 * ze**BETA
    delta, low, high = envelope.edges(np.array([2 * k.sum() * step_km]), np.array([BETA]), tolerance)
    assert recursion(ze, k, step_km, -delta[0]) == pytest.approx(low[0], rel=2e-3)
    assert recursion(ze, k, step_km, delta[0]) == pytest.approx(high[0], rel=2e-3)


@given(st.floats(1e-4, 40), st.floats(0.01, 0.6))
def test_edges_are_those_of_delta_and_give_the_tolerance(pia, tolerance):
    (delta,), (low,), (high,) = envelope.edges(np.array([pia]), np.array([BETA]), tolerance)
    zeta = 1 - 10 ** (-BETA * pia / 10)
    assert 1 - 10 ** (-BETA * low / 10) == pytest.approx(zeta * 10 ** (-BETA * delta / 10), rel=1e-6)
    assert 1 - 10 ** (-BETA * high / 10) == pytest.approx(zeta * 10 ** (BETA * delta / 10), rel=1e-6)
    assert (high - low) / (high + low) == pytest.approx(tolerance)


@given(st.floats(1e-6, 100), st.floats(0.001, 0.999))
def test_no_delta_exceeds_the_bound_that_the_search_relies_on(pia, tolerance):
    (delta,), (low,), (high,) = envelope.edges(np.array([pia]), np.array([BETA]), tolerance)
    assert 0 < delta <= envelope.widest_delta(BETA, tolerance) + 1e-9
    assert low < pia < high


def test_weak_and_missing_echoes_count_as_the_noise_floor():
    assert envelope.levels(np.array([np.nan, -150, 12, 12.01, 40])).tolist() == [0, 0, 0, 1, 2800]
