"""The pytest plugin of the process that `running.run_tests` starts."""

from tests.fake_cuda.device import install


def pytest_configure():
    install()
