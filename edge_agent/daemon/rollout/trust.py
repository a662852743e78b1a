"""The checks of whose policies a node takes."""

from collections.abc import Collection
from pathlib import Path

from edge_agent.errors import BadInputError, FreshedgeError
from edge_agent.policy.loading import DEFAULT, PolicyPair
from edge_agent.policy.model import Model
from edge_agent.v1.operator_pb2 import Want


class RemoteError(FreshedgeError):
    """The error of a node that lists no keys and was asked from another machine."""


def check_source(trusted_keys: Collection[str], *, is_remote: bool) -> None:
    """Without keys, a node has only the way that a policy came to judge it by."""
    if is_remote and not trusted_keys:
        raise RemoteError("the node lists no trusted_keys, so it takes policies only from loopback")


def check_desired(trusted_keys: Collection[str], want: Want) -> None:
    """Raise unless the node may run this. What it started with, it always may."""
    if want.sha256:
        check_source(trusted_keys, is_remote=want.is_remote)
        if trusted_keys:
            from edge_agent.policy.signing import verify

            verify(want.sha256, want.signature, trusted_keys)


def check_given_files(trusted_keys: Collection[str], given: PolicyPair) -> None:
    """Where keys are listed, a file after `--policy` needs a signature as a pushed one does."""
    specs = given.refresh_spec, given.replacement_spec, given.tolerance_spec
    policies = given.refresh, given.replacement, given.tolerance
    for spec, policy in zip(specs, policies, strict=True):
        if trusted_keys and spec != DEFAULT and isinstance(policy, Model):
            from edge_agent.policy.signing import read_signature, verify

            signature = read_signature(Path(spec))
            try:
                verify(policy.name, signature, trusted_keys)
            except BadInputError as error:
                raise BadInputError(f"{spec}: {error}") from None
