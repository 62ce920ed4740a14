"""A sweep's tree as YAML that is read as the same tree."""

import math
import re
from collections.abc import Iterable

import yaml

from tuning.sweepfile.script_values import unmarked


def as_yaml(tree: object, *, compact: bool = False) -> str:
    """Write a tree. If `compact`, each innermost mapping goes on one line."""
    return yaml.dump(
        tree,
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        width=math.inf,
        default_flow_style=None if compact else False,
    )


class _Dumper(yaml.SafeDumper):
    """Writes the numbers that a tree keeps as text without quotes."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        """Quote a script's text that looks like a number, and text that looks quoted itself."""
        text = unmarked(data)
        if text != data or re.search("[“”„‘’‚]", text):
            return self.represent_scalar("tag:yaml.org,2002:str", text, "'")
        tag = self.resolve(yaml.ScalarNode, text, (True, False))
        is_plain = tag.endswith((":int", ":float", ":bool"))
        return self.represent_scalar(tag if is_plain else "tag:yaml.org,2002:str", text)

    def represent_list(self, data: Iterable[object]) -> yaml.SequenceNode:
        """Write a list on one line."""
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=True)

    def ignore_aliases(self, data: object) -> bool:
        """Write each value out in full."""
        return True


_Dumper.add_representer(str, _Dumper.represent_str)
_Dumper.add_representer(list, _Dumper.represent_list)
