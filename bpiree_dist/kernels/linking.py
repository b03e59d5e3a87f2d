"""Have Numba optimise each helper once, inside the kernel that it is linked into.

Left alone, Numba optimises a helper and generates its machine code again at every level of the call
tree above it, which more than doubles the time of the first fit. Preventing that takes private parts
of Numba, so it is done only for the versions listed here. With any other, the first fit is just slower.
"""

from functools import cache
from typing import Any

import numba
from numba.core.compiler import Compiler

_KNOWN_VERSIONS = (0, 61), (0, 68)


@cache
def helper_pipeline() -> Any:
    if not _KNOWN_VERSIONS[0] <= numba.version_info.short <= _KNOWN_VERSIONS[1]:
        return Compiler
    from numba.core.codegen import JITCodeLibrary

    class LinkedOnly(JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            self._finalized = True
            self._get_module_for_linking()  # keeps the copy that callers will link in
            for function in self._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"  # so no machine code is made of the original

    class HelperCompiler(Compiler):
        def define_pipelines(self) -> Any:
            self.state.library = LinkedOnly(self.state.targetctx.codegen(), "helper")
            return super().define_pipelines()

    return HelperCompiler
