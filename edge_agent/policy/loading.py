"""From what a user wrote after `--policy` to a policy."""

from importlib.resources import files
from pathlib import Path

from edge_agent.core.items import Items
from edge_agent.core.view import RefreshPolicy
from edge_agent.errors import BadInputError
from edge_agent.files import read_bytes
from edge_agent.limits import MAX_POLICY_BYTES
from edge_agent.policy.actor import Actor
from edge_agent.policy.rules import RULES

DEFAULT = "default"


def load_policy(spec: str, items: Items | None = None) -> RefreshPolicy:
    """A rule, `default` or an ONNX file, checked against the items that it will run on."""
    policy = _resolve(spec)
    if items is not None and (cause := policy.misfit(items)):
        raise BadInputError(f"policy {spec}: {cause}")
    return policy


def default_actor() -> Actor:
    """The learned refresh policy that is shipped in the package."""
    return Actor((files("edge_agent.policy") / "default_refresh.onnx").read_bytes())


def _resolve(spec: str) -> RefreshPolicy:
    if spec == DEFAULT:
        return default_actor()
    name, colon, argument = spec.partition(":")
    for form, build in RULES.items():
        if form.partition(":")[:2] == (name, colon):
            try:
                return build(argument)
            except ValueError as error:
                raise BadInputError(f"policy {spec}: {error}") from None
    path = Path(spec)
    if not path.suffix and not path.exists():
        choices = ", ".join([DEFAULT, *RULES])
        raise BadInputError(f"policy {spec}: neither a file nor one of {choices}")
    return _read_actor(path)


def _read_actor(path: Path) -> Actor:
    from edge_agent.policy.vetting import vet  # noqa: PLC0415  (onnx is large, and seldom needed)

    model = read_bytes(path, MAX_POLICY_BYTES)
    try:
        return vet(model)
    except BadInputError as error:
        raise BadInputError(f"{path}: {error}") from None
