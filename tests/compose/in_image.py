"""What `stack.py` runs inside the image, where an argument names the function."""

import ctypes
import os
import re
import subprocess
import sys
from pathlib import Path


def compile_a_model():
    import torch

    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.GELU(), torch.nn.Linear(8, 1))
    rows = torch.randn(16, 4)
    plain, compiled = (
        torch.autograd.grad(each(rows).square().mean(), model.parameters())
        for each in (model, torch.compile(model, fullgraph=True))
    )
    torch.testing.assert_close(compiled, plain)
    assert list(Path(os.environ["TORCHINDUCTOR_CACHE_DIR"]).rglob("*.so"))


def make_a_driver():
    """Write a library with the names that Triton calls, where GKE has the real one."""
    from triton.backends.nvidia import driver

    header = Path(driver.__file__).with_name("include").joinpath("cuda.h").read_text()
    names = set(re.findall(r"\bcu[A-Z]\w+", header))
    names |= {f"{name}_v2" for name in names}
    source = "".join(f"int {name}(void) {{ return 0; }}\n" for name in sorted(names))
    command = ["gcc", "-shared", "-fPIC", "-xc", "-", "-o", "/usr/local/nvidia/lib64/libcuda.so.1"]
    subprocess.run(command, input=source, text=True, check=True)


def link_triton_to_the_driver():
    from triton.backends.nvidia.driver import CudaUtils

    ctypes.CDLL("libcuda.so.1")  # by its bare name, as torch looks for it
    assert callable(CudaUtils().launch)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    print(f"Done as user {os.getuid()}.")
