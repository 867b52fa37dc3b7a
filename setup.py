"""Declares the compiled routines, which setup.cfg cannot. All metadata is there."""

import sys
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from typing import Any

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

FOLDER = "dask_ol2/native"


class BuildOnEveryCore(build_ext):
    """setuptools compiles an extension's files one after another."""

    def build_extension(self, extension: Extension) -> None:
        compile_some = self.compiler.compile

        def compile_all(sources: list[str], **options: Any) -> list[str]:
            with ThreadPoolExecutor() as pool:
                return list(pool.map(lambda each: compile_some([each], **options)[0], sources))

        if sys.platform != "win32":  # MSVC's driver sets itself up in its first call
            self.compiler.compile = compile_all
        super().build_extension(extension)


setup(
    cmdclass={"build_ext": BuildOnEveryCore},
    ext_modules=[
        Extension(
            "dask_ol2.native._routines",
            sorted(glob(f"{FOLDER}/*.c")),
            depends=sorted(glob(f"{FOLDER}/*.h")),
            extra_compile_args=["/std:c11"]
            if sys.platform == "win32"
            else ["-O3", "-g0", "-fvisibility=hidden", "-fno-math-errno", "-fno-trapping-math"],
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
