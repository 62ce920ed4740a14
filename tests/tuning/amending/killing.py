"""Kill a command at a chosen point."""

import os
import signal


def killed_in(work, owner, name, *, after):
    """Do the work in a copy of this process, which is killed at a call of owner.name."""
    if (child := os.fork()) == 0:
        original = getattr(owner, name)

        def die(*arguments, **options):
            if after:
                original(*arguments, **options)
            os.kill(os.getpid(), signal.SIGKILL)

        setattr(owner, name, die)
        try:
            work()
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
