"""Keep a submitted job's processes out of the folder that Ray starts them in."""

import os


def leave_job_folder() -> None:
    """Move to the root folder, if this process belongs to a job of `nnag submit`.

    Each node deletes the job's folder and unpacks it anew when it starts its first worker. Nodes
    that share Ray's temporary folder so take it from under each other, and a process that is left
    in a deleted folder cannot load torch's linear algebra. Absolute paths into it stay good.
    A network's trial goes back into the folder while it trains, for its factory's relative paths.
    """
    if "NNAG_JOB" in os.environ:  # the workers inherit it from the driver
        os.chdir(os.sep)
