"""Other people's file systems, made from ours by a library that processes preload.

    run.fetch(..., env=shim(folder, flock=0))

| setting | what happens under the folder |
| flock, fsync | the call does nothing, and gives this errno; 0 is success |
| close | closing a download's file that has data gives this errno |
| closes | each close of a file that has data is noted in this file |
| ceph | free inodes are -1 |
| nfs | renames take no flags, and a file that is removed while open stays under another name |
| outage | while this file exists, reads and writes give the errno in it; 0 hangs, and makes .hung |
"""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shim(tmp_path_factory):
    if sys.platform != "linux" or not shutil.which("gcc"):
        pytest.skip("the file system shim needs Linux and gcc")
    library = tmp_path_factory.mktemp("shim") / "shim.so"
    source = Path(__file__).with_suffix(".c")
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)

    def environment(folder, **settings):
        chosen = {f"SHIM_{name.upper()}": str(value) for name, value in settings.items()}
        return {"LD_PRELOAD": str(library), "SHIM_ROOT": str(folder), **chosen}

    return environment
