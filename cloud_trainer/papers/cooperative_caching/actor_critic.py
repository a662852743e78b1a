"""Algorithm 1 of the paper: an actor for each station, and one critic that sees them all."""

import numpy as np
from numpy.random import Generator

from cloud_trainer.papers.cooperative_caching.network import TanhNetwork
from edge_agent.core.arrays import Floats
from sim_harness.environments.stations_env import WINDOWS, Observation, StationsEnv, delays_in
from sim_harness.environments.stations_radio import Delays

DISCOUNT = 0.5
ACTOR_RATE, CRITIC_RATE = 0.1, 0.03
TILT = 3


class StationActor:
    """A softmax over a station's actions. A replacement's score is its place's plus its user's.

    One more output tilts the scores of all places along their order. Without it each place is
    learned alone, and the reward's noise decides which of them the actor ends up with.
    """

    def __init__(self, inputs: int, places: int, users: int, rng: Generator) -> None:
        self.network = TanhNetwork(inputs, 2 + places + users, rng)
        self._order = np.linspace(TILT, -TILT, places)
        self._places, self._users, self._rng = places, users, rng

    def act(self, seen: Floats) -> int:
        """Equation 16, by a draw."""
        scores, border = self.network(seen), 2 + self._places
        places = scores[2:border] + scores[1] * self._order
        pairs = places[:, None] + scores[border:]
        logits = np.concatenate([scores[:1], pairs.ravel()], dtype=float)
        weights = np.exp(logits - logits.max())
        edges = weights.cumsum()
        self.chances = weights / edges[-1]
        self._action = int(edges[:-1].searchsorted(self._rng.random() * edges[-1], side="right"))
        return self._action

    def score_slope(self) -> Floats:
        """The slope of the latest action's log-probability in the network's outputs."""
        slope = -self.chances
        slope[self._action] += 1
        pairs = slope[1:].reshape(self._places, self._users)
        places = pairs.sum(axis=1)
        return np.concatenate([[slope[0], places @ self._order], places, pairs.sum(axis=0)])


class ActorCritic:
    """The paper's learner. It learns while it serves, from each step once."""

    def __init__(self, env: StationsEnv, seed: int) -> None:
        self._env, settings, rng = env, env.settings, np.random.default_rng([seed, 2])
        inputs = len(WINDOWS) * settings.files
        self.actors = {
            name: StationActor(inputs, settings.capacity, len(users), rng)
            for name, users in zip(env.possible_agents, env.world.users_of, strict=True)
        }
        self.critic = TanhNetwork(settings.stations * inputs, 1, rng)
        self._miss_frames = float(env.world.radio.miss_frames.mean())
        self._most_counts = env.state_space.high * len(WINDOWS)

    def play(self, seed: int, *, learn: bool = True) -> list[Delays]:
        """Each step of one episode."""
        env, steps = self._env, []
        env.reset(seed)
        seen = self._scaled(env.state())
        while env.agents:
            own = zip(self.actors.items(), seen, strict=True)
            *_, infos = env.step({name: actor.act(row) for (name, actor), row in own})
            steps.append(delays_in(infos))
            before, seen = seen, self._scaled(env.state())
            if learn:
                self._update(before, steps[-1].saved_frames / self._miss_frames, seen)  # (21)
        return steps

    def _update(self, seen: Floats, reward: float, next_seen: Floats) -> None:
        error = reward + DISCOUNT * self._value(next_seen) - self._value(seen)  # (17)
        self.critic.climb(2 * error, CRITIC_RATE)  # (18), with the target held fixed
        for actor in self.actors.values():
            actor.network.climb(actor.score_slope() * error, ACTOR_RATE)  # (19), (20)

    def _value(self, seen: Floats) -> Floats:
        return self.critic(seen.ravel() / len(seen) ** 0.5)

    def _scaled(self, state: Observation) -> Floats:
        """A row of length 1 for each station: the root of each count's share of its window."""
        rows: Floats = np.sqrt(state / self._most_counts).reshape(len(self.actors), -1)
        return rows
