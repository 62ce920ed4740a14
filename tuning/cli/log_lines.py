"""A driver's log: its job's output on a cluster, or its file in the workspace."""

import time
from collections.abc import Iterator

from nnag.errors import InputError
from tuning.cluster.lookup import status_of
from tuning.core.locations import Locations


def log_lines(name: str, locations: Locations, *, follow: bool) -> Iterator[str]:
    if locations.job_address:
        from tuning.cluster.jobs import Jobs

        jobs = Jobs(locations)
        if not (found := jobs.of_sweep(name)):
            raise InputError(
                f"The cluster has no job for {name!r}. Ray forgets its jobs when the head restarts."
            )
        output = jobs.output(found[0].submission_id, follow=follow)
        yield from (line for line in output if isinstance(line, str))
        return
    if not locations.log_file(name).exists():
        status_of(name, locations)
        raise InputError(f"{name} was run from another workspace. Give that one's --workspace.")
    with locations.log_file(name).open(encoding="utf-8") as file:
        while True:
            active = follow and status_of(name, locations).is_active
            yield from (line.rstrip("\n") for line in file.readlines())
            if not active:
                return
            time.sleep(0.5)
