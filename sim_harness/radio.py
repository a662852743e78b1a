"""The energy that a sensor spends to send one sample over a fading radio link.

The model is that of X. Wu et al., "Caching Transient Content for IoT Sensing: Multi-Agent Soft
Actor-Critic", equations 3 to 6. Its equation 6 lacks the bandwidth, which is restored here, and
the noise density is that of the same authors' DQN paper.
"""

import numpy as np
from scipy.special import exp1

from edge_agent.core.arrays import Floats

POWER_DBM = 20.0
BANDWIDTH_HZ = 10e6
ANTENNA_GAIN_DBI = 10.0
NOISE_DBM_PER_HZ = -172.0
THRESHOLD_DB = 10.0


def mean_snr(distance_m: Floats, shadowing_db: Floats) -> Floats:
    """The mean signal-to-noise ratio at the node. The paper's fading has a mean power of 2."""
    path_loss_db = 148.1 + 37.6 * np.log10(distance_m / 1000)
    received_dbm = POWER_DBM + ANTENNA_GAIN_DBI - path_loss_db + shadowing_db
    snr: Floats = 2 * 10 ** ((received_dbm - NOISE_DBM_PER_HZ) / 10) / BANDWIDTH_HZ
    return snr


def transmit_energy_j(size_mb: Floats, distance_m: Floats, shadowing_db: Floats) -> Floats:
    """The mean energy of one sample, when nothing gets through below the threshold."""
    snr, threshold = mean_snr(distance_m, shadowing_db), 10 ** (THRESHOLD_DB / 10)
    nats_per_hz = np.log1p(threshold) * np.exp(-threshold / snr)
    nats_per_hz += np.exp(1 / snr) * exp1((threshold + 1) / snr)
    seconds = size_mb * 8e6 * np.log(2) / (BANDWIDTH_HZ * nats_per_hz)
    energy_j: Floats = 10 ** (POWER_DBM / 10) / 1000 * seconds
    return energy_j
