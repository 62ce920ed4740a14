"""The fake GPU's memory: storages that torch takes for CUDA's, but whose bytes lie on the host."""

import weakref

import torch

from tests.fake_cuda.streams import current_stream

DEVICE = torch.device("cuda:0")


class Memory:
    """Counts the bytes in use, and refuses more than the process's share or than is free."""

    def __init__(self):
        self.total = 16 * 2**30
        self.neighbours = 0  # what other processes hold
        self.fraction = 1.0
        self.used = self.peak = 0

    @property
    def free(self):
        return self.total - self.neighbours - self.used

    def reset_peak(self):
        self.peak = self.used

    def place(self, host):
        """Return a storage on the device with the bytes of this one, which it keeps alive."""
        size = host.nbytes()
        if size > min(self.free, self.fraction * self.total - self.used):
            raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {size} bytes.")
        storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), DEVICE, size)
        storage.host = host
        current_stream().allocate(storage)
        self.used += size
        self.peak = max(self.peak, self.used)
        weakref.finalize(storage, self._release, size)
        return storage

    def _release(self, size):
        self.used -= size


memory = Memory()


def on_host(tensor):
    """Return a host tensor on the same bytes as a tensor of the device."""
    layout = tensor.storage_offset(), tensor.shape, tensor.stride()
    return torch.empty(0, dtype=tensor.dtype).set_(tensor.untyped_storage().host, *layout)


def on_device(tensor, storage):
    """Return a tensor of the device, laid out in a storage from `place` as a host tensor is."""
    layout = {
        "size": tensor.shape,
        "stride": tensor.stride(),
        "storage_offset": tensor.storage_offset(),
        "dtype": tensor.dtype,
    }
    return torch._C._construct_CUDA_Tensor_From_Storage_And_Metadata(layout, storage)


def pinned(tensor):
    """Mark a host tensor's memory as page-locked."""
    tensor.untyped_storage().is_locked = True
    return tensor


def is_pinned(tensor):
    return getattr(tensor.untyped_storage(), "is_locked", False)
