"""The loop that trains a learner of stable-baselines3, and evaluates it along the way."""

from collections.abc import Callable

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger

from cloud_trainer.papers.jobs import Curve


def learn(
    learner: BaseAlgorithm, steps: int, evaluate: Callable[[], float], points: int = 40
) -> Curve:
    """The curve of `evaluate`, which must use an environment other than the learner's."""
    # The default logger leaves a folder behind in the temporary directory.
    learner.set_logger(Logger(None, []))
    due = sorted({steps * point // points for point in range(1, points)} - {0})
    curve: Curve = []

    def on_step(*_: object) -> bool:
        if due and learner.num_timesteps >= due[0]:
            curve.append((due.pop(0), evaluate()))
        return True

    learner.learn(steps, on_step)
    return [*curve, (steps, evaluate())]
