import numpy as np
import pytest
from scipy.integrate import quad

from sim_harness.radio import mean_snr, transmit_energy_j


def test_energy_matches_the_reference_table():
    distance_m, shadowing_db = np.array([10.0, 50, 100, 100]), np.array([0.0, 0, 0, -16])
    energy_j = transmit_energy_j(np.full(4, 75.0), distance_m, shadowing_db)
    assert energy_j == pytest.approx([0.303033, 0.542177, 0.826609, 6.002797], abs=1e-6)


@pytest.mark.parametrize("distance_m", [10.0, 37.0, 100.0])
@pytest.mark.parametrize("shadowing_db", [-16.0, -3.0, 16.0])
def test_the_closed_form_matches_quadrature_over_rayleigh_fading(distance_m, shadowing_db):
    unfaded = mean_snr(distance_m, shadowing_db) / 2

    def bits_per_second(envelope):
        return 10e6 * np.log2(1 + unfaded * envelope**2) * envelope * np.exp(-(envelope**2) / 2)

    rate, _ = quad(bits_per_second, np.sqrt(10 / unfaded), 12, limit=200)
    assert transmit_energy_j(60.0, distance_m, shadowing_db) == pytest.approx(0.1 * 60 * 8e6 / rate)
