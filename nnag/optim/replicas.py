"""Average SVRG's gradients over the processes of `DistributedDataParallel` (DDP).

DDP averages one gradient after each forward pass, with equal weights. SVRG needs a difference of
two, and a sum over any number of batches. So it keeps DDP quiet, and does the averaging itself.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import reduce

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from nnag.optim import internals
from nnag.optim.graph import PerParameter
from nnag.optim.instances import live_instances
from nnag.optim.precision import sum_type

_OUT_OF_STEP = (
    "One process is in SVRG's snapshot() while another is in backward(). Give every process the "
    "same number of steps, as DistributedSampler does."
)


class Replicas:
    """The DDP wrappers that hold a model's parameters. It is false if there are none."""

    def __init__(self, model: torch.nn.Module) -> None:
        self._wrappers: list[DistributedDataParallel] = []
        if dist.is_available() and dist.is_initialized():
            _refuse_shards(model)
            self._wrappers = _wrappers_of(model)

    def __bool__(self) -> bool:
        return bool(self._wrappers)

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Keep forward and backward passes from sending anything to the other processes."""
        with ExitStack() as stack:
            for wrapper in self._wrappers:
                if internals.is_in_join(wrapper):
                    raise RuntimeError(
                        "SVRG cannot run under DDP's join(). Give every process the same number "
                        "of steps, as DistributedSampler does, and leave join() out."
                    )
                stack.enter_context(wrapper.no_sync())
                # no_sync() alone lets the first forward pass broadcast the buffers.
                wrapper.require_forward_param_sync = False
                stack.callback(setattr, wrapper, "require_forward_param_sync", True)
            yield

    def share_buffers(self) -> None:
        """Broadcast the first process's buffers, as DDP would before its next forward pass."""
        for wrapper in self._wrappers:
            internals.broadcast_buffers(wrapper)

    def add_up(
        self,
        parameters: Sequence[torch.Tensor],
        terms: PerParameter,
        samples: float,
        *,
        in_snapshot: bool,
    ) -> tuple[PerParameter, torch.Tensor]:
        """Return the sums of `terms` and of `samples` over the processes, from one message.

        A parameter for which no process has a term is left out. Only a process that lacks a term
        has to wait for its device to learn this.
        """
        group = self._wrappers[0].process_group
        sizes = [parameter.numel() for parameter in parameters]
        dtype = reduce(torch.promote_types, map(sum_type, parameters))
        counts = [samples, in_snapshot, *(parameter in terms for parameter in parameters)]
        message = parameters[0].new_zeros(sum(sizes) + len(counts), dtype=dtype)
        *parts, tail = message.split([*sizes, len(counts)])
        sums = {each: part.view(each.shape) for each, part in zip(parameters, parts, strict=True)}
        for parameter, term in terms.items():
            sums[parameter].copy_(term)
        tail.copy_(torch.tensor(counts, dtype=dtype), non_blocking=True)
        dist.all_reduce(message, group=group)
        totals = tail.real
        in_step = totals[1] == in_snapshot * dist.get_world_size(group)
        internals.assert_on_device(in_step, _OUT_OF_STEP)
        if len(terms) < len(parameters):
            reached = zip(parameters, totals[2:].tolist(), strict=True)
            sums = {each: sums[each] for each, processes in reached if processes}
        return {each: _placed(total, each) for each, total in sums.items()}, totals[0]


def _placed(total: torch.Tensor, parameter: torch.Tensor) -> torch.Tensor:
    total = total if parameter.is_complex() else total.real
    return torch.empty_like(parameter, dtype=sum_type(parameter)).copy_(total)


def _wrappers_of(model: torch.nn.Module) -> list[DistributedDataParallel]:
    wrappers = [layer for layer in model.modules() if isinstance(layer, DistributedDataParallel)]
    if not wrappers:  # the user has given the module inside, in place of its wrapper
        own = set(model.parameters())
        # A wrapper whose constructor raised has no reducer.
        built = filter(_has_reducer, live_instances(DistributedDataParallel))
        wrappers = [wrapper for wrapper in built if not own.isdisjoint(wrapper.parameters())]
    if wrappers:
        _check(model, wrappers)
    return wrappers


def _has_reducer(wrapper: DistributedDataParallel) -> bool:
    return "reducer" in vars(wrapper)


def _check(model: torch.nn.Module, wrappers: list[DistributedDataParallel]) -> None:
    if any(wrapper.static_graph for wrapper in wrappers):
        raise ValueError(
            "SVRG cannot run under DDP with static_graph=True. Leave it out: SVRG needs it "
            "neither for activation checkpointing nor for unused parameters."
        )
    ranks = {tuple(dist.get_process_group_ranks(wrapper.process_group)) for wrapper in wrappers}
    if len(ranks) > 1:
        raise ValueError(
            "The model's DDP wrappers span different processes. Give them one process group."
        )
    shared = {
        parameter
        for wrapper in wrappers
        for name, parameter in wrapper.module.named_parameters()
        if name not in wrapper.parameters_to_ignore
    }
    for name, parameter in model.named_parameters():
        if parameter.requires_grad and parameter not in shared:
            raise ValueError(
                f"DDP shares some of the model's parameters, but not {name}. SVRG needs it to "
                "share all that are trained: wrap the whole model, or freeze that one."
            )


def _refuse_shards(model: torch.nn.Module) -> None:
    kinds = {kind.__name__ for module in model.modules() for kind in type(module).__mro__}
    flattened = any(map(internals.is_flattened_by_fsdp, model.parameters()))
    if flattened or kinds & {"FSDPModule", "FullyShardedDataParallel"}:
        raise ValueError("SVRG cannot run on a model that FSDP has sharded. Use DDP instead.")
