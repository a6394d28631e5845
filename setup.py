"""Builds the C extensions. The install goes on without any of them, and Python stands in."""

from glob import glob

from setuptools import Extension, setup


def extension(name: str, folder: str, libraries: list[str]) -> Extension:
    return Extension(
        name,
        sources=sorted(glob(f"{folder}/*.c")),
        depends=sorted(glob(f"{folder}/*.h")),
        libraries=libraries,
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        extra_compile_args=["-O3", "-g1", "-std=gnu11", "-fvisibility=hidden"],
        py_limited_api=True,
        optional=True,
    )


setup(
    ext_modules=[
        extension("sncpeer.gf._native", "sncpeer/gf", []),
        extension("sncpeer.net._pump", "sncpeer/net/pump", ["ssl", "crypto", "pthread"]),
        extension("sncpeer.protocol._planes", "sncpeer/protocol", []),
        extension("sncpeer.storage.read._files", "sncpeer/storage/read", []),
        extension("sncpeer.storage.reuse._rolling", "sncpeer/storage/reuse", []),
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
