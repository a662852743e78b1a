import numpy as np

from edge_agent.core.refresh.features import features
from edge_agent.core.refresh.planner import Planner
from edge_agent.core.refresh.snapshot import export_rows, import_rows
from edge_agent.policy.rules import Index
from tests.edge_agent.planning import lone_node, own_reads


def test_a_copy_in_another_order_sees_what_the_original_sees():
    items = lone_node(*({"energy_j": n + 1, "joules_per_day": 20_000} for n in range(4)))
    order = np.array([2, 0, 3, 1])
    original, copy = Planner(items, 0), Planner(items.take(order), 50)
    random = np.random.default_rng(1)

    def step(planner, epoch, own):
        view = planner.observe(epoch, epoch + 1, own_reads(own))
        seen = features(view)
        planner.record_sample(
            planner.order(epoch, epoch + 1, Index().scores(view)), epoch, epoch + 1
        )
        return seen

    for epoch in range(100):
        own = 1.0 * (random.random(4) < 0.05) + (epoch % np.array([4, 7, 9, 30]) == 0)
        if epoch == 50:
            import_rows(copy, np.arange(4), export_rows(original, order), 50)
        seen = step(original, epoch, own)
        if epoch >= 50:
            np.testing.assert_allclose(step(copy, epoch, own[order]), seen[order], atol=1e-5)
    assert copy.limiter.budgets.spent_j.tolist() == original.limiter.budgets.spent_j[order].tolist()
    assert copy.limiter.budgets.spent_j.any()
