"""A driver's log: its job's output on a cluster, or its file in the workspace."""

import time
from collections.abc import Iterator

from nnag.errors import InputError
from tuning.cluster.lookup import status_of
from tuning.core.locations import Locations


def log_lines(name: str, locations: Locations, *, follow: bool) -> Iterator[str]:
    """The lines so far and, with `follow`, new ones until the sweep ends."""
    if locations.job_address:
        from tuning.cluster.jobs import Jobs

        jobs = Jobs(locations)
        if not (found := jobs.of_sweep(name)):
            raise InputError(
                f"The cluster has no job for {name!r}. Ray forgets its jobs when the head restarts."
            )
        job = found[0].submission_id
        assert job  # only a driver that was not submitted as a job lacks one
        output = jobs.output(job, follow=follow)
        yield from (line for line in output if isinstance(line, str))
        return
    if not locations.log_file(name).exists():
        status_of(name, locations)  # raises if there is no such sweep at all
        raise InputError(f"{name} was run from another workspace. Give that one's --workspace.")
    with locations.log_file(name).open(encoding="utf-8") as file:
        while True:
            active = follow and status_of(name, locations).is_active
            yield from (line.rstrip("\n") for line in file.readlines())
            if not active:
                return
            time.sleep(0.5)
