import pytest

from nnag.data.loading import load_dataset
from nnag.data.options import LabelKind, Options


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    """Loads bytes or text as a data file."""
    file = tmp_path_factory.mktemp("données 2024") / "my data"

    def load(content, kind=LabelKind.BINARY, **options):
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_dataset(file, Options(**options), kind)

    return load
