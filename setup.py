"""Builds the field kernels. Without a compiler the install goes on, and `galois` stands in."""

from glob import glob

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "sncpeer.gf._native",
            sources=sorted(glob("sncpeer/gf/*.c")),
            depends=sorted(glob("sncpeer/gf/*.h")),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=["-O3", "-std=c11", "-fvisibility=hidden"],
            py_limited_api=True,
            optional=True,
        ),
        Extension(
            "sncpeer.storage._files",
            sources=["sncpeer/storage/_files.c"],
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            py_limited_api=True,
            optional=True,
        ),
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
