"""Reading a large data file, beside the library that people would read it with."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measuring import Row, isolated, peak_gigabytes

_REPEATS = 3


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        isolated(write_files, folder)
        for what, name, peer, targets in (
            ("a CSV of 500,000 × 50", "plain.csv", "pandas", (3, 2)),
            ("the same with decimal commas", "commas.csv", "pandas", (None, None)),
            ("LIBSVM of 200,000 × 70 entries", "sparse.txt", "scikit-learn", (None, None)),
        ):
            file = str(Path(folder, name))
            # In turns, so that drift hits both alike. Each keeps its best.
            runs = [[isolated(read, file, who) for who in ("nnag", peer)] for _ in range(_REPEATS)]
            for index, (kind, unit) in enumerate((("time", "s"), ("memory", "GB"))):
                ours, theirs = (min(run[who][index] for run in runs) for who in range(2))
                measured = f"{ours:.2f} {unit} against {theirs:.2f} {unit}"
                title = f"{what}: {kind} over that of {peer}"
                yield Row(title, measured, ours / theirs, at_most=targets[index])


def write_files(folder: str) -> None:
    import numpy as np
    import pandas as pd
    from scipy import sparse
    from sklearn.datasets import dump_svmlight_file

    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((500_000, 50)).round(6)).add_prefix("f")
    text = frame.assign(y=rng.integers(2, size=500_000)).to_csv(index=False)
    Path(folder, "plain.csv").write_text(text)
    Path(folder, "commas.csv").write_text(text.replace(",", ";").replace(".", ","))
    rows = sparse.random(200_000, 50_000, density=70 / 50_000, format="csr", rng=rng)
    rows.data = rows.data.round(4)
    dump_svmlight_file(rows, rng.integers(2, size=200_000), str(Path(folder, "sparse.txt")))


def read(file: str, who: str) -> tuple[float, float]:
    """The seconds after the imports, and the whole process's peak of memory."""
    if who == "nnag":
        from nnag.data.loading import load_dataset
        from nnag.data.options import Options
    if who == "pandas":
        import pandas as pd
    if file.endswith(".txt"):
        from sklearn.datasets import load_svmlight_file

    began = time.perf_counter()
    if who == "nnag":
        load_dataset(Path(file), Options())
    elif who == "pandas":
        pd.read_csv(file, **({"sep": ";", "decimal": ","} if "commas" in Path(file).name else {}))
    else:
        load_svmlight_file(file)
    return time.perf_counter() - began, peak_gigabytes()
