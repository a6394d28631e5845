"""Print what the image needs from PyPI, read from the pyproject.toml in the current folder.

galois is left out. It is only the fall-back for a missing kernel, which the image's build refuses,
and with numba and LLVM it is larger than all the rest together.
"""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())
for requirement in project["build-system"]["requires"] + project["project"]["dependencies"]:
    if not requirement.startswith("galois"):
        print(requirement)
