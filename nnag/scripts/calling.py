"""The program that runs a task of the kind `function`: it calls that, and reports its score."""

import json
import sys
from collections.abc import Mapping

from nnag.methods.parameters import as_setting
from nnag.scripts.channel import Channel
from nnag.scripts.code import load
from nnag.scripts.reporting import report


def main() -> None:
    """Call the trial's function with its arguments."""
    channel = Channel.of_this_process()
    assert channel
    call = json.loads(channel.trial.read_bytes())["call"]
    function = load(call["code"], call["folder"], channel)
    returned = function(**as_setting(call["arguments"]))
    if returned is None:  # it has reported its scores itself
        return
    try:
        report(returned if isinstance(returned, Mapping) else {call["objective"]: returned})
    except TypeError:
        kind = type(returned).__name__
        sys.exit(f"The function returned a {kind}. Return one number, or a dict of numbers.")


if __name__ == "__main__":
    main()
