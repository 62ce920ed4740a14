"""Numba's cache finds code by its name, so whatever changes the code must change the name."""

from nnag.convex import compiling
from nnag.convex.losses.least_squares import LeastSquares
from nnag.convex.losses.logistic import Logistic


def test_each_loss_choice_and_edit_has_a_name_of_its_own(tmp_path, monkeypatch):
    def name(*given):
        return compiling.compiled(lambda: None, *given, cache=False).py_func.__qualname__

    monkeypatch.setattr(compiling, "_FOLDER", tmp_path)
    names = []
    for inlined in ("WIDTH = 8", "WIDTH = 4"):
        (tmp_path / "lanes.py").write_text(inlined)
        names += [name(), name(Logistic, 2), name(Logistic, 4), name(LeastSquares, 2)]
    assert len(set(names)) == len(names)
    assert name(LeastSquares, 2) == names[-1]
