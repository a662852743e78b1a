"""YAML that every parser reads alike, whatever text is in it."""

import re
from typing import Any

import yaml

_PLAIN = re.compile(r"[A-Za-z/.-][\w./:=@-]*", re.ASCII)
_NO_FOLDING = 2**30


class _MergeKey(str):
    __slots__ = ()


MERGE = _MergeKey("<<")
"""As a key, it takes in the keys of its value."""


class InlineList(list[Any]):
    """A list that is written on one line."""


class _Dumper(yaml.SafeDumper):
    def generate_anchor(self, node: yaml.Node) -> str:
        return str(super().generate_anchor(node)).replace("id", "shared")


def _text(dumper: _Dumper, text: str) -> yaml.Node:
    # PyYAML alone would leave `1e3` and `0o7` bare, which are numbers to Go's parser.
    style = None if _PLAIN.fullmatch(text) else '"'
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _text)
_Dumper.add_representer(
    _MergeKey, lambda dumper, key: dumper.represent_scalar("tag:yaml.org,2002:merge", str(key))
)
_Dumper.add_representer(
    InlineList,
    lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True),
)


def yaml_text(document: object) -> str:
    """Keys keep their order. An object that occurs twice is written once, and then referred to."""
    return yaml.dump(
        document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=_NO_FOLDING
    )
