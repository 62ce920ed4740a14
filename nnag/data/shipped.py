"""The small data sets that come with scikit-learn, and so need no download."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from nnag.arrays import Floats

ShippedName = Literal["breast-cancer", "diabetes", "digits", "iris", "wine"]


@dataclass(frozen=True)
class Samples:
    """A table of numbers with a label for each row."""

    features: Floats
    labels: np.ndarray  # each row's class, counted from 0, or else the number to predict
    classes: list[str]  # their names. There are none if the labels are numbers.


def read_shipped(name: ShippedName) -> Samples:
    """Read a data set in its original units."""
    from sklearn import datasets

    if name == "diabetes":
        features, labels = datasets.load_diabetes(return_X_y=True, scaled=False)
        return Samples(features, labels, classes=[])
    load = {
        "breast-cancer": datasets.load_breast_cancer,
        "digits": datasets.load_digits,
        "iris": datasets.load_iris,
        "wine": datasets.load_wine,
    }[name]
    found = load()
    return Samples(np.ascontiguousarray(found.data), found.target, [*map(str, found.target_names)])
