"""The loader of the policies that `--policy` names."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from importlib.resources import files
from pathlib import Path
from typing import TypeAlias

import numpy as np

from edge_agent.core.eviction.replacement import ReplacementPolicy
from edge_agent.core.items import Items
from edge_agent.core.refresh.view import RefreshPolicy
from edge_agent.core.tolerance.policy import TolerancePolicy
from edge_agent.errors import BadInputError
from edge_agent.formats.files import read_bytes
from edge_agent.limits import MAX_POLICY_BYTES
from edge_agent.policy.actor import Actor
from edge_agent.policy.card import DecisionName
from edge_agent.policy.eviction_actor import EvictionActor
from edge_agent.policy.evictors import EVICTORS, ReplacementRule
from edge_agent.policy.rules import RULES
from edge_agent.policy.sandbox import examine, warmed_up
from edge_agent.policy.tolerance import ToleranceActor

DEFAULT = "default"
BELADY = "belady"

Policy: TypeAlias = RefreshPolicy | ReplacementPolicy | TolerancePolicy


def decision_of(policy: Policy) -> DecisionName:
    """Which decision a policy makes."""
    if isinstance(policy, RefreshPolicy):
        return "refresh"
    return "replacement" if isinstance(policy, ReplacementPolicy) else "tolerance"


class PolicyPair:
    """A policy for each decision. One that was not given is the default, loaded on first use."""

    def __init__(self) -> None:
        self.refresh_spec = self.replacement_spec = self.tolerance_spec = DEFAULT

    @cached_property
    def refresh(self) -> RefreshPolicy:
        """Decides which sensors are asked."""
        return default_actor()

    @cached_property
    def replacement(self) -> ReplacementPolicy:
        """Decides which samples go."""
        return default_eviction_actor()

    @cached_property
    def tolerance(self) -> TolerancePolicy:
        """Decides when sensors with a tolerance are next sampled."""
        return default_tolerance_actor()


def load_policies(
    specs: Sequence[str] | None,
    items: Items | None = None,
    offline: Mapping[str, ReplacementPolicy] | None = None,
) -> PolicyPair:
    """The policies that `--policy` names. `offline` holds those that only a replay can run."""
    pair = PolicyPair()
    for spec in specs or ():
        if spec == DEFAULT:
            continue
        policy = load_any_policy(spec, items, offline)
        if isinstance(policy, RefreshPolicy):
            earlier, decision = pair.refresh_spec, "refreshes"
            pair.refresh, pair.refresh_spec = policy, spec
        elif isinstance(policy, ReplacementPolicy):
            earlier, decision = pair.replacement_spec, "replacement"
            pair.replacement, pair.replacement_spec = policy, spec
        else:
            earlier, decision = pair.tolerance_spec, "tolerance"
            pair.tolerance, pair.tolerance_spec = policy, spec
        if earlier != DEFAULT:
            raise BadInputError(f"--policy: {earlier} and {spec} both decide {decision}; give one")
    return pair


def load_any_policy(
    spec: str, items: Items | None = None, offline: Mapping[str, ReplacementPolicy] | None = None
) -> Policy:
    """A rule or an ONNX file, checked against the items that it will run on."""
    policy = (offline or {}).get(spec) or _resolve(spec, items)
    if (
        isinstance(policy, RefreshPolicy)
        and items is not None
        and (cause := policy.incompatibility(items))
    ):
        raise BadInputError(f"policy {spec}: {cause}")
    return policy


def load_policy(spec: str, items: Items | None = None) -> RefreshPolicy:
    """A refresh policy: a rule, `default` or an ONNX file."""
    policy = load_any_policy(spec, items)
    if not isinstance(policy, RefreshPolicy):
        cause = f"decides {decision_of(policy)}, where a refresh policy is needed"
        raise BadInputError(f"policy {spec}: {cause}")
    return policy


def default_actor() -> Actor:
    """The learned refresh policy that is shipped in the package."""
    return Actor(_shipped("default_refresh.onnx"))


def default_eviction_actor() -> EvictionActor:
    """The learned replacement policy that is shipped in the package."""
    return EvictionActor(_shipped("default_replacement.onnx"))


def default_tolerance_actor() -> ToleranceActor:
    """The learned tolerance policy that is shipped in the package. It loads at its first run."""
    return ToleranceActor(_shipped("default_tolerance.onnx"), is_lazy=True)


def _shipped(name: str) -> bytes:
    return (files("edge_agent.policy") / name).read_bytes()


def _resolve(spec: str, items: Items | None) -> Policy:
    if spec == DEFAULT:
        return default_actor()
    if spec in EVICTORS:
        return ReplacementRule(spec)
    if spec == BELADY:
        raise BadInputError(f"policy {spec}: needs the future, so only replay can run it")
    name, colon, argument = spec.partition(":")
    for form, build in RULES.items():
        if form.partition(":")[:2] == (name, colon):
            try:
                return build(argument)
            except ValueError as error:
                raise BadInputError(f"policy {spec}: {error}") from None
    path = Path(spec)
    if not path.suffix and not os.path.exists(path):  # noqa: PTH110 (Path's may raise)
        choices = ", ".join([DEFAULT, *RULES, *EVICTORS, BELADY])
        raise BadInputError(f"policy {spec}: neither a file nor one of {choices}")
    model = read_bytes(path, MAX_POLICY_BYTES)
    most_rows = 0 if items is None else int(np.bincount(items.node).max(initial=0))
    try:
        return warmed_up(model, examine(model, most_rows))
    except BadInputError as error:
        raise BadInputError(f"{path}: {error}") from None
