"""A caching gateway for slow or battery sensors. These are the public names."""

from importlib import import_module
from typing import TYPE_CHECKING

from edge_agent.errors import BadInputError, FreshedgeError

if TYPE_CHECKING:
    from edge_agent.client.client import Client, Reading
    from sim_harness.environments import make_env

__all__ = ["BadInputError", "Client", "FreshedgeError", "Reading", "make_env"]

_LOADED_ON_USE = {
    "Client": "edge_agent.client.client",
    "Reading": "edge_agent.client.client",
    "make_env": "sim_harness.environments",
}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name not in _LOADED_ON_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_LOADED_ON_USE[name]), name)
