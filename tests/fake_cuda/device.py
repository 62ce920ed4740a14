"""A `cuda:0` without a GPU. Its tensors are CUDA's to torch, and the host computes their values.

So torch and nnag take their branches for CUDA, a mix of devices is refused, and results can be
compared with the CPU's. It knows nothing of speed or of cuDNN's own kernels, and has no sparse
tensors, recurrent layers or fused attention. It serves only the thread that installs it.
"""

import contextlib
import functools
import sys
from types import SimpleNamespace

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from tests.fake_cuda import streams
from tests.fake_cuda.counting import note_launch, note_upload, note_wait
from tests.fake_cuda.generator import generator
from tests.fake_cuda.kernels import KERNELS
from tests.fake_cuda.memory import DEVICE, is_pinned, memory, on_device, on_host, pinned

aten = torch.ops.aten
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_READS_VALUES = torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape


class _FakeCuda(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is aten.is_pinned.default:
            return is_pinned(args[0])
        if function is aten._pin_memory.default:
            return pinned(args[0].clone())
        if kwargs.pop("pin_memory", False):
            return pinned(function(*args, **kwargs))
        tensors = _tensors_among((*args, *kwargs.values()))
        target = kwargs.get("device")
        if not any(each.is_cuda for each in tensors) and (target is None or target.type != "cuda"):
            return function(*args, **kwargs)
        with torch._C.DisableTorchFunction():  # a lazy layer's weight would refuse its shape
            _check_and_count(function, args, kwargs, tensors)
            return _run(function, args, kwargs)


def _tensors_among(values):
    """An operation's arguments have lists at most, and torch's own walk is several times slower."""
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += _tensors_among(value)
    return found


def _mapped(function, kinds, value):
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, kinds, each) for each in value])
    return function(value) if isinstance(value, kinds) else value


@functools.cache
def _has_tag(function, *tags):
    return any(tag in function.tags for tag in tags)


def _check_and_count(function, args, kwargs, tensors):
    if function is aten._to_copy.default:
        to_gpu = (kwargs.get("device") or args[0].device).type == "cuda"
        _count_copy(args[0], to_gpu, kwargs.get("non_blocking"))
    elif function is aten.copy_.default:
        _count_copy(args[1], args[0].is_cuda, args[2:] == (True,))
    elif function.overloadpacket in _INDEXING and args[0].is_cuda:
        for index in (each for each in args[1] if each is not None):
            if not index.is_cuda:
                _count_copy(index, True, False)
            elif index.dtype is torch.bool:  # the host must learn how many are true
                note_wait()
        _refuse_mix(function, [args[0], *filter(torch.is_tensor, args[2:])])
    else:
        _refuse_mix(function, tensors)
        if _has_tag(function, *_READS_VALUES) and "output_size" not in kwargs:
            note_wait()
    if not function.is_view:
        note_launch(function.overloadpacket.__name__)


def _count_copy(source, to_gpu, non_blocking):
    if to_gpu and not source.is_cuda:
        note_upload()
        if not (non_blocking and is_pinned(source)):
            note_wait()
    elif source.is_cuda and not to_gpu:
        note_wait()


def _refuse_mix(function, tensors):
    """A host tensor without dimensions passes for a number, unless it is written to."""
    writes_first = function._schema.is_mutable and tensors and not tensors[0].is_cuda
    on_cpu = any(not each.is_cuda and each.ndim for each in tensors)
    if (on_cpu or writes_first) and any(each.is_cuda for each in tensors):
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but {function} got cuda:0 and cpu"
        )


def _run(function, args, kwargs):
    """Run an operation on the host's side of its tensors, and return the device's side."""
    originals = {}  # by the id of what the kernel gets
    storages = {}  # the device's, by the host's

    def for_kernel(value):
        if isinstance(value, torch.device):
            return torch.device("cpu")
        if value.device.type != "cuda":
            return value
        is_tensor = torch.is_tensor(value)
        storage = value.untyped_storage() if is_tensor else value
        streams.current_stream().use(storage)
        storages[storage.host._cdata] = storage
        if not is_tensor:
            return storage.host
        tensor = on_host(value)
        originals[id(tensor)] = value, tensor
        return tensor

    def placed(tensor):
        host = tensor.untyped_storage()
        known = storages.get(host._cdata)
        if known is None or known.data_ptr() != host.data_ptr():
            storages[host._cdata] = memory.place(host)
        return on_device(tensor, storages[host._cdata])

    def for_caller(tensor):
        if id(tensor) not in originals:
            return placed(tensor)
        original, _ = originals[id(tensor)]
        if _layout(original) != _layout(tensor):  # as after `resize_` or `squeeze_`
            original.data = placed(tensor)
        return original

    target = kwargs.get("device")
    is_download = function is aten.copy_.default and not args[0].is_cuda
    kinds = torch.Tensor, torch.UntypedStorage, torch.device
    args = _mapped(for_kernel, kinds, args)
    kwargs = {name: _mapped(for_kernel, kinds, value) for name, value in kwargs.items()}
    draws = _has_tag(function, torch.Tag.nondeterministic_seeded)
    with generator.in_place_of_the_hosts() if draws else contextlib.nullcontext():
        result = KERNELS.get(function, function)(*args, **kwargs)
    if is_download or (target is not None and target.type == "cpu"):
        return result
    return _mapped(for_caller, torch.Tensor, result)


def _layout(tensor):
    return tensor.data_ptr(), tensor.shape, tensor.stride()


def _set_fraction(fraction, device=None):
    memory.fraction = fraction


_IN_TORCH_CUDA = {
    "_lazy_init": lambda: None,
    "is_available": lambda: True,
    "is_initialized": lambda: True,
    "is_bf16_supported": lambda *_, **__: True,
    "is_current_stream_capturing": lambda: False,
    "device_count": lambda: 1,
    "current_device": lambda: 0,
    "set_device": lambda device: None,
    "get_device_name": lambda device=None: "Fake GPU",
    "get_device_capability": lambda device=None: (8, 0),
    "get_device_properties": lambda device=None: SimpleNamespace(
        name="Fake GPU", major=8, minor=0, total_memory=memory.total
    ),
    "synchronize": lambda device=None: note_wait(),
    "get_rng_state": generator.get_state,
    "set_rng_state": generator.set_state,
    "manual_seed": generator.manual_seed,
    "manual_seed_all": generator.manual_seed,
    "Stream": streams.Stream,
    "stream": streams.stream,
    "current_stream": streams.current_stream,
    "mem_get_info": lambda device=None: (memory.free, memory.total),
    "memory_allocated": lambda device=None: memory.used,
    "memory_reserved": lambda device=None: memory.used,
    "max_memory_allocated": lambda device=None: memory.peak,
    "max_memory_reserved": lambda device=None: memory.peak,
    "reset_peak_memory_stats": lambda device=None: memory.reset_peak(),
    "empty_cache": lambda: None,
    "get_per_process_memory_fraction": lambda device=None: memory.fraction,
    "set_per_process_memory_fraction": _set_fraction,
}


def install():
    """Give this process the fake GPU for good. It must have been started by `running.py`."""
    for name, stand_in in _IN_TORCH_CUDA.items():
        assert hasattr(torch.cuda, name), name
        setattr(torch.cuda, name, stand_in)
    torch.Tensor.record_stream = streams.record_stream
    torch.accelerator.is_available = lambda: True
    torch._C._ensureCUDADeviceGuardSet()  # one that asks no driver
    torch._C._set_only_lift_cpu_tensors(True)  # so `torch.tensor` uploads where the mode sees it
    torch.autograd.set_multithreading_enabled(False)

    # A module with a file here would pass for a user's, and each seed would get its own globals.
    for name, module in list(sys.modules.items()):
        if name.startswith(f"{__package__}."):
            del module.__file__

    # These two would go round the mode.
    clone, show = torch.UntypedStorage.clone, torch.Tensor.__repr__
    torch.UntypedStorage.clone = lambda storage: (
        memory.place(storage.host.clone()) if storage.device == DEVICE else clone(storage)
    )
    torch.Tensor.__repr__ = lambda tensor, **options: (
        f"{show(on_host(tensor))} on {DEVICE}" if tensor.is_cuda else show(tensor, **options)
    )
    _FakeCuda().__enter__()


def host_only():
    """Return a context without the fake GPU, in which work on the host is several times quicker."""
    return _disable_current_modes()
