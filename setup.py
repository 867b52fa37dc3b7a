"""Declares the compiled routines, which setup.cfg cannot. All metadata is there."""

import sys
from glob import glob

from setuptools import Extension, setup

FOLDER = "dask_ol2/native"

setup(
    ext_modules=[
        Extension(
            "dask_ol2.native._routines",
            sorted(glob(f"{FOLDER}/*.c")),
            depends=sorted(glob(f"{FOLDER}/*.h")),
            extra_compile_args=["/std:c11"]
            if sys.platform == "win32"
            else ["-O3", "-fvisibility=hidden", "-fno-math-errno", "-fno-trapping-math"],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
