"""The fake GPU's streams. All work is done at once, but what would be a race is refused."""

import contextlib


class Stream:
    def __init__(self, device=None):
        self.allocations = 0
        self._awaited = {}  # by stream, how many of its allocations are sure to be filled

    def wait_stream(self, other):
        self._awaited[other] = other.allocations

    def allocate(self, storage):
        self.allocations += 1
        storage.origin, storage.users = (self, self.allocations), {self}

    def use(self, storage):
        origin, number = storage.origin
        if origin is not self and self._awaited.get(origin, 0) < number:
            raise RuntimeError("A stream uses a tensor of another, and has not waited for that.")
        if self not in storage.users:
            raise RuntimeError("A stream uses a tensor of another without record_stream.")


_entered = [Stream()]


def current_stream(device=None):
    return _entered[-1]


@contextlib.contextmanager
def stream(chosen):
    _entered.append(chosen)
    try:
        yield
    finally:
        _entered.pop()


def record_stream(tensor, user):
    tensor.untyped_storage().users.add(user)
