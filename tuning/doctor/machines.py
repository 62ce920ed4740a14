"""Judge what the nodes have said of themselves, and sort them into kinds."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from nnag.errors import counted, listed
from tuning.doctor.findings import Finding, Status
from tuning.doctor.survey import Facts

# Of Ray's resources, those that differ between nodes of one kind. The first are their addresses.
_OF_ONE_NODE = ("node:", "memory", "object_store_memory")
_NAMES_SHOWN = 3


@dataclass(frozen=True)
class Node:
    """A node that has answered."""

    id: str
    address: str
    resources: Mapping[str, float]  # that it offers Ray
    facts: Facts

    @property
    def name(self) -> str:
        """Its host's name and address."""
        return f"{self.facts['host']} ({self.address})"


@dataclass(frozen=True)
class Kind:
    """Nodes with the same resources, versions, GPUs, driver and compilers. One stands for all."""

    nodes: list[Node]

    @property
    def facts(self) -> Facts:
        """What they share."""
        return self.nodes[0].facts

    @property
    def gpus(self) -> float:
        """The GPUs that each offers Ray."""
        return self.nodes[0].resources.get("GPU", 0)

    @property
    def has_real_gpus(self) -> bool:
        """Whether a trial that Ray gives a GPU there would use CUDA."""
        return bool(self.gpus) and not self.facts["logical"]

    @property
    def place(self) -> str:
        """Its nodes and their size, as a heading."""
        size = counted(int(self.nodes[0].resources.get("CPU", 0)), "CPU")
        if self.gpus:
            size += f", {counted(int(self.gpus), 'GPU' if self.has_real_gpus else 'logical GPU')}"
        return f"{listed((node.name for node in self.nodes), _NAMES_SHOWN)}: {size}"


def kinds_of(nodes: list[Node]) -> list[Kind]:
    """Group the nodes that are alike in all that a check could depend on."""
    groups = defaultdict(list)
    for node in nodes:
        offered = {
            name: amount
            for name, amount in node.resources.items()
            if not name.startswith(_OF_ONE_NODE) and "_group_" not in name  # a placement group's
        }
        groups[json.dumps([offered, {**node.facts, "host": ""}], sort_keys=True)].append(node)
    return [Kind(alike) for alike in groups.values()]


def judge(kind: Kind, drivers_versions: Mapping[str, str | None]) -> Iterator[Finding]:
    """Yield the findings that need no more than the facts."""
    yield Finding(kind.place, "versions", *_versions(kind.facts["versions"], drivers_versions))
    yield Finding(kind.place, "driver", *_driver(kind))
    yield Finding(kind.place, "compiler", *_compiler(kind))


def versions_in_words(versions: Mapping[str, str | None]) -> str:
    """List versions, as in "Python 3.11.13, no torch"."""
    return ", ".join(f"{name} {each}" if each else f"no {name}" for name, each in versions.items())


def _versions(
    ours: Mapping[str, str | None], wanted: Mapping[str, str | None]
) -> tuple[Status, str]:
    if not (differing := [name for name in ours if not ours[name] or ours[name] != wanted[name]]):
        return Status.OK, f"{versions_in_words(ours)}."
    here, there = ({name: each[name] for name in differing} for each in (ours, wanted))
    return Status.FAILED, (
        f"It has {versions_in_words(here)}, and the machine that drives sweeps has "
        f"{versions_in_words(there)}. Install the same on every node, and start Ray again from "
        "that environment."
    )


def _driver(kind: Kind) -> tuple[Status, str]:
    facts = kind.facts
    found = ", ".join(f"{facts['gpus'].count(name)} × {name}" for name in sorted({*facts["gpus"]}))
    seen = f"NVIDIA's driver {facts['driver']}, with {found}"
    if kind.gpus and facts["logical"]:
        return Status.SKIPPED, "Its GPUs are only logical, and so need none."
    if kind.gpus and not facts["driver"]:
        # Not yet a failure: CUDA works without that program, and the kernel will tell.
        return Status.WARNING, (
            f"Its version is unknown, since {facts['driver_problem']}. Install NVIDIA's driver, "
            "and put nvidia-smi on the PATH. A container must be started with the GPUs."
        )
    if kind.gpus > len(facts["gpus"]):
        return Status.FAILED, (
            f"It has {seen}, but offers Ray {kind.gpus:g} GPUs, so some trials would get one that "
            f"does not exist. Start Ray there with --num-gpus {len(facts['gpus'])}."
        )
    if kind.gpus:
        return Status.OK, f"{seen}."
    if facts["driver"]:
        return Status.WARNING, (
            f"It has {seen}, but offers Ray no GPU. If trials should use them, start Ray there "
            "without --num-gpus 0, and without an empty CUDA_VISIBLE_DEVICES."
        )
    if facts["has_nvidia_card"]:
        return Status.WARNING, (
            f"It has an NVIDIA card, but {facts['driver_problem']}. If trials should use it, "
            "install NVIDIA's driver. Start a container with the GPUs, as `GPU=1 make up` does."
        )
    return Status.SKIPPED, "It has no NVIDIA GPU."


def _compiler(kind: Kind) -> tuple[Status, str]:
    problems = kind.facts["compiler_problems"]
    fix = "Install g++ and Python's headers there, as `apt install g++ python3-dev` does."
    if not problems:
        return Status.OK, "C and C++ both build a library against Python's headers."
    if kind.has_real_gpus and "C" in problems:
        return Status.FAILED, (
            "torch needs a C compiler for its Triton kernels, also without torch.compile, but "
            f"{problems['C']}. {fix}"
        )
    cause = problems.get("C++") or problems["C"]
    return Status.WARNING, f"torch.compile needs a compiler, but {cause}. {fix}"
