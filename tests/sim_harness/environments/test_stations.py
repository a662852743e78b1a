import pickle
from collections import Counter
from itertools import combinations, product

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test
from pettingzoo.test.state_test import test_parallel_env as check_parallel_state
from scipy.special import exp1

from edge_agent.policy.evictors import ReplacementRule
from freshedge import BadInputError, make_env
from sim_harness.environments.stations import StationSettings, preferences
from sim_harness.environments.stations_baselines import most_reduction, policy_delays
from sim_harness.environments.stations_env import delays_in
from sim_harness.environments.stations_radio import Radio, transfer_frames

SMALL = {"files": 30, "capacity": 4, "episode_steps": 60}


def stations(**settings):
    return make_env("cooperative-caching", **SMALL | settings)


@pytest.mark.parametrize("users", [30, 2])
def test_pettingzoo_accepts_the_environment_even_with_idle_stations(users):
    parallel_api_test(stations(users=users), num_cycles=100)
    check_parallel_state(stations(users=users))


def test_seeds_repeat_a_whole_episode():
    def episode(env, seed):
        steps = [env.reset(seed=seed)]
        steps += [env.step(dict.fromkeys(env.agents, step % 5)) for step in range(60)]
        assert not env.agents
        return pickle.dumps(steps)

    used = stations(shift_steps=25)
    first = episode(used, 5)
    assert first == episode(used, 5) == episode(stations(shift_steps=25), 5)
    assert len({first, episode(used, 6), episode(stations(shift_steps=25, world_seed=1), 5)}) == 3


@pytest.mark.parametrize("distance_km", [1.5, 2.2, 3])
def test_a_transfer_takes_the_file_over_the_mean_rate(distance_km):
    snr = 10**1.69 / distance_km**4
    bits_a_frame = np.exp(1 / snr) * exp1(1 / snr) / np.log(2)
    frames = transfer_frames(16.9, distance_km, 2_000, np.random.default_rng(0))
    assert frames.mean() == pytest.approx(96.13 / bits_a_frame + 0.7, rel=0.01)


def test_a_user_in_an_overlap_is_served_by_the_faster_holder():
    radio = Radio(np.array([[0.5], [2.0], [2.3]]), np.random.default_rng(0))

    def served(*holds):
        return radio.serve(np.array(holds, bool)[:, None], np.random.default_rng(1))

    miss, near, far = served(0, 0, 0), served(1, 0, 0), served(0, 1, 0)
    assert (miss.saved_frames, miss.hit_ratio, far.hit_ratio) == (0, 0, 1)
    assert near.delay_frames < far.delay_frames < miss.delay_frames
    assert far.saved_frames == miss.delay_frames - far.delay_frames
    assert far.delay_reduction == far.saved_frames / miss.delay_frames
    assert (served(1, 1, 0), served(0, 0, 1)) == (near, miss)


@pytest.mark.parametrize("ranked", [True, False])
def test_observations_actions_and_rewards_are_the_papers(ranked):
    env, rng = stations(ranked=ranked, episode_steps=200), np.random.default_rng(0)
    _, infos = env.reset(seed=0)
    heard = {name: info["requested"].tolist() for name, info in infos.items()}
    while env.agents:
        actions = {name: rng.integers(env.action_space(name).n) for name in env.agents}
        before, (seen, rewards, _, _, infos) = infos, env.step(actions)
        assert set(rewards.values()) == {delays_in(infos).saved_frames}
        assert np.array_equal(env.state(), np.concatenate(list(seen.values())))
        for (name, action), store in zip(actions.items(), env.world.stores, strict=True):
            heard[name] += infos[name]["requested"].tolist()
            counts = [Counter(heard[name][-window:]) for window in (10, 100, 1_000)]
            assert seen[name].tolist() == [count[file] for count in counts for file in range(30)]
            wanted, requested = before[name]["held"].tolist(), before[name]["requested"]
            place, user = divmod(action - 1, len(requested))
            if action and requested[user] not in wanted:
                place = place if len(wanted) == 4 else len(wanted)
                wanted[place : place + 1] = [requested[user]]
            held = infos[name]["held"].tolist()
            assert set(held) == set(wanted) == set(store.held)
            assert held == (sorted(held, key=counts[-1].get) if ranked else wanted)
    assert max(map(len, heard.values())) > 1_000


def test_requests_follow_each_users_zipf_law_and_shift_on_time():
    env = stations(stations=1, users=3, shift_steps=3_000)
    env.reset(seed=0)
    asked = [env.world.requested[0]]
    for _ in range(5_999):
        env.world.serve()
        asked.append(env.world.requested[0])
    for phase, user in product(range(2), range(3)):
        counts = np.bincount(np.reshape(asked, (2, -1, 3))[phase, :, user], minlength=30)
        assert counts / 3_000 == pytest.approx(preferences(env.settings, phase)[user], abs=0.03)
    assert abs(preferences(env.settings, 0) - preferences(env.settings, 1)).max() > 0.2


def test_users_of_a_group_have_alike_but_unequal_tastes():
    shares = preferences(StationSettings(), 0)
    zipf = np.arange(1, 501) ** -1.3
    assert np.sort(shares[7])[::-1] == pytest.approx(zipf / zipf.sum())
    likeness = np.corrcoef(np.log(shares))
    assert likeness[0, 1] < 0.2
    assert 0.8 < likeness[0, 5] < 0.99


def test_a_rule_meets_the_same_requests_and_fading_as_the_agents():
    env = stations()
    env.reset(seed=3)
    idle = [delays_in(env.step(dict.fromkeys(env.agents, 0))[-1]) for _ in range(60)]
    lru = policy_delays(env.world, ReplacementRule("lru"), 3)
    assert [step.delay_frames for step in idle] == pytest.approx(
        [step.delay_frames + step.saved_frames for step in lru]
    )
    assert 0.1 < np.mean([step.delay_reduction for step in lru]) < most_reduction(env.world)


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_lies_just_over_the_best_of_all_placements(seed):
    world = stations(world_seed=seed, stations=3, users=12, files=4, capacity=2).world
    assert world.radio.covers.sum(axis=0).max() > 1
    shares, radio = preferences(world.settings, 0), world.radio
    caches = [np.isin(range(4), files) for files in combinations(range(4), 2)]
    best = max(
        ((np.array(holds)[:, None] * radio.saved_frames[..., None]).max(axis=0) * shares).sum()
        for holds in product(caches, repeat=3)
    )
    assert 1 - 1e-6 < most_reduction(world) * radio.miss_frames.sum() / best < 1.02


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"nodes": 3}, "unknown setting 'nodes'"),
        ({"capacity": 0}, "capacity: should be greater than or equal to 1, not 0"),
        ({"skew": float("nan")}, "skew: "),
        ({"skew": 1, "shift_steps": 5}, "only one of the two"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(BadInputError, match=cause):
        stations(**settings)


def test_a_bad_step_changes_nothing():
    env = stations()
    with pytest.raises(BadInputError, match="call reset"):
        env.step({})
    env.reset(seed=0)
    for bad in (-1, 10_000, 1.5, None):
        with pytest.raises(BadInputError, match=f"station_4: takes an action from 0 .* not {bad}"):
            env.step(dict.fromkeys(env.agents, 1) | {"station_4": bad})
    assert not any(store.held for store in env.world.stores)
