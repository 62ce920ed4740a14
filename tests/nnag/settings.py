"""Methods and settings for tests. A method in the catalogue is tested without being listed."""

from nnag.methods.catalogue import METHODS
from nnag.methods.method import Source
from nnag.methods.own import CodeKind, own_method
from nnag.methods.reference import Reference
from tuning.sweepfile.dimensions import DimensionReader
from tuning.sweepfile.space import Range


def example_setting(name, family, values, smoothness=4.0):
    """The given values where there are any, and else the defaults or the middle of each range."""
    method = METHODS[name]
    space, setting = method.space_on(family), {}
    for key in space.names:
        if key in values or key in space.defaults:
            setting[key] = values.get(key, space.defaults.get(key))
        else:
            reader = DimensionReader(key, method.parameters[key], smoothness)
            dimension = reader.read((), space.ranges[key])
            setting[key] = dimension.at(0.5) if isinstance(dimension, Range) else dimension[0]
    return setting


def as_method(code, source="minibatch", kind=None):
    """The method that a sweep file makes of an optimizer's class or a rule's function."""
    kind = CodeKind(kind or ("optimizer" if isinstance(code, type) else "rule"))
    is_torchs = code.__module__.startswith("torch.")
    reference = Reference(f"torch.optim:{code.__name__}") if is_torchs else Reference.to(code)
    return own_method(kind, reference, Source(source))
