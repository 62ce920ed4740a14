"""Run the checks on the nodes of the Ray that this process has joined, within a time limit."""

import socket
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import ray
from ray import cloudpickle

from nnag.errors import counted, listed
from tuning.core.errors import first_line
from tuning.doctor import device, survey
from tuning.doctor.findings import Finding, Status
from tuning.doctor.machines import Kind, Node, judge, kinds_of
from tuning.doctor.ranks import check_ranks, pairs_to_try
from tuning.running.gpus import LOGICAL_GPUS
from tuning.running.internals import Canceller
from tuning.running.job_folder import leave_job_folder

CLUSTER = "Ray"  # the place of what concerns no one node
_SHARE_TO_START = 1 / 3  # of the time limit, for a GPU to come free
_NODE_ID = "ray.io/node-id"


def examine_nodes(seconds: float) -> list[Finding]:
    """Survey every node, run torch on one of each kind, and connect ranks. Each has `seconds`."""
    entries = ray.nodes()
    nodes, silent = _survey([entry for entry in entries if entry["Alive"]], seconds)
    kinds, ours = kinds_of(nodes), survey.versions()
    # Another nnag would not understand the task.
    visits = [_Visit(kind) for kind in kinds if kind.facts["versions"]["nnag"] == ours["nnag"]]
    _follow(visits, seconds)
    findings = [*_of_cluster(entries), *silent]
    for kind in kinds:
        findings += judge(kind, ours)
        visit = next((each for each in visits if each.kind is kind), None)
        if visit:
            findings += visit.findings
        else:
            detail = "Nothing was run there, since it lacks this version of nnag."
            findings.append(Finding(kind.place, "trial", Status.UNCHECKED, detail))
    failed = {each.place for each in findings if each.status is Status.FAILED}
    sound = [visit.kind for visit in visits if visit.kind.place not in failed]
    pairs = pairs_to_try(sound)
    return findings + [check_ranks(CLUSTER, pair, seconds / len(pairs)) for pair in pairs]


def _of_cluster(entries: list[dict[str, Any]]) -> Iterator[Finding]:
    alive = [entry for entry in entries if entry["Alive"]]
    if any("CPU" in entry["Resources"] for entry in alive):
        yield Finding(CLUSTER, "nodes", Status.OK, f"It has {counted(len(alive), 'node')}.")
    else:
        detail = (
            "No node has CPUs for trials. Add a worker. On a cluster that scales up, run this "
            "again while a sweep has workers."
        )
        yield Finding(CLUSTER, "nodes", Status.UNCHECKED, detail)
    # A node that was restarted is listed twice.
    gone = {*map(_name, entries)} - {*map(_name, alive)}
    if gone:
        detail = (
            f"Not checked, since they have left: {listed(sorted(gone), 5)}. Unless an autoscaler "
            "or a person has ended them, start Ray there again."
        )
        yield Finding(CLUSTER, "nodes", Status.WARNING, detail)


def _name(entry: dict[str, Any]) -> str:
    return f"{entry['NodeManagerHostname']} ({entry['NodeManagerAddress']})"


def _survey(entries: list[dict[str, Any]], seconds: float) -> tuple[list[Node], list[Finding]]:
    """Return the nodes that answer, and a finding for each of the others."""
    cloudpickle.register_pickle_by_value(survey)
    ask = ray.remote(num_cpus=0, max_retries=0)(survey.facts)  # so a busy node has room for it
    asked = [
        ask.options(label_selector={_NODE_ID: entry["NodeID"]}).remote(LOGICAL_GPUS)
        for entry in entries
    ]
    answered, late = ray.wait(asked, num_returns=len(asked), timeout=seconds)
    nodes, findings = [], []
    for entry, answer in zip(entries, asked, strict=True):
        cause = f"It has not answered in {seconds:g} s"
        try:
            if answer in answered:
                address, facts = entry["NodeManagerAddress"], ray.get(answer, timeout=seconds)
                nodes.append(Node(entry["NodeID"], address, entry["Resources"], facts))
                continue
        except ray.exceptions.RayError as error:
            cause = f"It could not run a task ({_cause(error)})"
        detail = f"{cause}. See that the machine is up and has memory, and start Ray there again."
        findings.append(Finding(_name(entry), "node", Status.FAILED, detail))
    for answer in late:
        Canceller().cancel(answer)
    return nodes, findings


def _examine(place: str, on_gpu: bool) -> Iterator[Finding | None]:
    """Be the task of a visit. Its first item only says that it has begun."""
    leave_job_folder()
    yield None
    for finding in device.examine(place, on_gpu):
        if finding.status is Status.FAILED:  # the place may name several nodes
            node = f"{socket.gethostname()} ({ray.util.get_node_ip_address()})"
            finding = replace(finding, detail=f"On {node}: {finding.detail}")
        yield finding


@dataclass(eq=False)
class _Visit:
    """The task that runs torch on whichever node of a kind has room first."""

    kind: Kind
    findings: list[Finding] = field(default_factory=list)
    has_begun: bool = False

    def __post_init__(self) -> None:
        kind = self.kind
        on_gpu = kind.has_real_gpus
        self.open_checks = list(device.ON_A_GPU if on_gpu else device.ON_A_CPU)
        if kind.gpus and not on_gpu:
            detail = (
                f"Its GPUs are only logical, since Ray was started there with {LOGICAL_GPUS}=1. "
                "Its trials train on the CPU, and no GPU was checked."
            )
            self.findings.append(Finding(kind.place, "kernel", Status.UNCHECKED, detail))
        # The variable also keeps the task off idle workers, which may have seen another GPU.
        variables = {"NNAG_DOCTOR": "1"} if on_gpu else {"CUDA_VISIBLE_DEVICES": ""}
        task = ray.remote(
            num_cpus=0,
            num_gpus=int(on_gpu),  # a whole one, so that it takes no trial's memory
            max_calls=1,
            max_retries=0,
            runtime_env={"env_vars": variables},
            label_selector={_NODE_ID: f"in({','.join(node.id for node in kind.nodes)})"},
        )
        self.stream: Any = task(_examine).remote(kind.place, on_gpu)

    def read(self) -> None:
        """Take the task's next item, which is ready."""
        try:
            finding = ray.get(next(self.stream))
        except (StopIteration, ray.exceptions.RayError) as error:
            self.give_up(
                Status.FAILED,
                f"Its process has ended ({_cause(error)}). See that the node is up and has "
                "memory, and that `python -c 'import torch'` works there.",
            )
            return
        self.has_begun = True
        if finding:
            self.findings.append(finding)
            self.open_checks.remove(finding.check)

    def give_up(self, status: Status, detail: str) -> None:
        """End the visit with this finding for the check that it has reached."""
        Canceller().cancel(self.stream)
        reached, *rest = self.open_checks
        place = self.kind.place
        self.findings.append(Finding(place, reached, status, detail))
        self.findings += [
            Finding(place, check, Status.UNCHECKED, "It was not reached.") for check in rest
        ]
        self.open_checks = []


def _follow(visits: list[_Visit], seconds: float) -> None:
    began, to_start = time.monotonic(), seconds * _SHARE_TO_START
    while running := {visit.stream: visit for visit in visits if visit.open_checks}:
        ready, _ = ray.wait(list(running), timeout=0.2)
        for stream in ready:
            running[stream].read()
        waited = time.monotonic() - began
        for visit in () if ready else running.values():
            if visit.kind.has_real_gpus and not visit.has_begun and waited > to_start:
                visit.give_up(
                    Status.UNCHECKED,
                    f"No GPU of it has come free in {to_start:.0f} s. Run this again when fewer "
                    "trials are running, or raise --timeout.",
                )
            elif waited > seconds:
                visit.give_up(
                    Status.FAILED,
                    f"It has not ended in {seconds:g} s. If the node is only slow or busy, raise "
                    "--timeout. A GPU that hangs needs a restart of its machine.",
                )


def _cause(error: BaseException) -> str:
    if isinstance(error, ray.exceptions.RayTaskError):
        return f"{type(error.cause).__name__}: {first_line(error.cause)}"
    return type(error).__name__
