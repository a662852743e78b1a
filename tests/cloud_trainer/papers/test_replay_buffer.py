import numpy as np
import torch

from cloud_trainer.papers.layers import mlp
from cloud_trainer.papers.replay_buffer import ReplayBuffer


def test_batches_hold_whole_recent_transitions_that_a_network_takes():
    buffer = ReplayBuffer(3, np.random.default_rng(0))
    for step in range(1, 6):
        buffer.add(np.full(2, step / 2), step, -1.0 * step)
        seen, action, reward = buffer.sample(100)
        assert set(action.tolist()) == set(range(max(step - 2, 1), step + 1))
    assert (action.dtype, reward.dtype) == (torch.int64, torch.float32)
    assert torch.equal(seen[:, 1] * -2, reward)
    torch.manual_seed(0)
    values = mlp(2, [8, 8], 5)(seen)
    assert values.shape == (100, 5)
    assert values.min() < 0
