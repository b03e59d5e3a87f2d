"""Compile the core. Installing runs this through hatchling; after an edit, run it by hand:

    python bpiree_dist/core/_build.py [--checked]

The modules are also left beside their sources, so that Python started in the checkout finds them. Only those
whose sources have changed are compiled again. `--checked` tests every index, at about twice the run time.
"""

import hashlib
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

CORE = Path(__file__).resolve().parent
ROOT = CORE.parents[1]
SUFFIX = sysconfig.get_config_var("EXT_SUFFIX")
SHARED = "_cython"  # Cython's own support code, which every module would otherwise compile for itself
DIRECTIVES = "wraparound=False,cdivision=True,auto_pickle=False,binding=False"
ZIG = "ziglang>=0.17"
# Nothing here may reorder a sum or suit one processor alone: a cluster's nodes share one install.
FLAGS = [
    "-O3",
    "-g0",
    "-shared",
    "-fPIC",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fopenmp-simd",
    "-DNDEBUG",
]


def system_compiler() -> list[str] | None:
    """GCC or Clang, if one is installed and works."""
    for name in filter(None, (os.environ.get("CC"), "cc", "gcc", "clang")):
        command = shlex.split(name)
        with suppress(OSError, subprocess.CalledProcessError):
            trial = [*command, "-fsyntax-only", "-x", "c", "-"]
            subprocess.run(trial, input=b"#include <stdlib.h>\n", capture_output=True, check=True)
            return command
    return None


def python_headers() -> Path:
    folder = Path(sysconfig.get_path("include"))
    if not (folder / "Python.h").is_file():
        raise SystemExit(
            f"bpiree-dist compiles against Python's headers, but {folder} has no Python.h. Install them "
            "(python3-dev on Debian and Ubuntu, python3-devel on Fedora), or use a Python from conda or uv."
        )
    return folder


def link_flags() -> list[str]:
    if sys.platform == "darwin":
        return ["-undefined", "dynamic_lookup"]
    if sys.platform == "win32":
        return [f"-L{Path(sys.base_prefix, 'libs')}", f"-lpython{sys.version_info[0]}{sys.version_info[1]}"]
    return ["-lm"]


def sources_of(path: Path, found: dict[Path, bytes]) -> dict[Path, bytes]:
    """The contents of this file, and of all that it declares, imports or includes within the core."""
    if path in found or not path.is_file():
        return found
    found[path] = path.read_bytes()
    text = found[path].decode()
    sources_of(path.with_suffix(".pxd"), found)
    for name in re.findall(r"from bpiree_dist\.core\.([\w.]+) cimport", text):
        sources_of(CORE.joinpath(*name.split(".")).with_suffix(".pxd"), found)
    for name in re.findall(r'(?:extern from|include) "([\w./]+)"', text):
        sources_of(path.parent / name, found)
    return found


def run(*command: object) -> None:
    done = subprocess.run([str(word) for word in command], cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{shlex.join(done.args)} failed:\n{done.stdout}{done.stderr}")
    print(done.stderr, end="", file=sys.stderr)


def digest_of(source: Path, settings: object) -> str:
    import Cython

    given = [Cython.__version__, FLAGS, settings, *sources_of(source, {}).values()]
    return hashlib.sha256(repr(given).encode()).hexdigest()


def translate(sources: list[Path], folder: Path, checked: bool) -> None:
    """To C. The sources share a folder, and one process, since Cython takes longer to start than to work."""
    target = folder / sources[0].parent.relative_to(CORE)
    target.mkdir(parents=True, exist_ok=True)
    cython = [
        sys.executable,
        "-c",
        "import gc, runpy; gc.disable(); runpy.run_module('cython', run_name='__main__')",
    ]
    if sources[0].stem == SHARED:
        run(*cython, "-3", f"--generate-shared={target / SHARED}.c")
        return
    checks = f"boundscheck={checked},initializedcheck={checked}"
    options = ["-3", "-X", f"{checks},{DIRECTIVES}", "-I", ROOT, f"--shared=bpiree_dist.core.{SHARED}"]
    run(*cython, *options, *(source.relative_to(ROOT) for source in sources), "-o", target)


def build(folder: Path, checked: bool = False) -> dict[Path, Path]:
    """Compile into `folder`. Gives each file that was made, and where it belongs."""
    includes = [f"-I{place}" for place in (python_headers(), CORE, CORE / "designs")]
    compiler = system_compiler() or [sys.executable, "-m", "ziglang", "cc"]
    cores = min(os.cpu_count() or 1, 8)
    largest_first = sorted(CORE.rglob("*.pyx"), key=lambda path: -path.stat().st_size)
    stems = {source: folder / source.relative_to(CORE) for source in (CORE / f"{SHARED}.pyx", *largest_first)}
    digests = {source: digest_of(source, (compiler, checked, DIRECTIVES)) for source in stems}
    stamps = {source: stem.with_suffix(SUFFIX + ".digest") for source, stem in stems.items()}

    def is_fresh(source: Path) -> bool:
        is_there = stamps[source].is_file() and stems[source].with_suffix(SUFFIX).is_file()
        return is_there and stamps[source].read_text() == digests[source]

    stale = [source for source in stems if not is_fresh(source)]

    def compile_c(source: Path) -> None:
        c_file, module = (stems[source].with_suffix(suffix) for suffix in (".c", SUFFIX))
        stamps[source].unlink(missing_ok=True)
        run(*compiler, *FLAGS, *(["-O1"] if checked else []), *includes, c_file, "-o", module, *link_flags())
        stamps[source].write_text(digests[source])

    shares: dict[object, list[Path]] = {}
    for index, source in enumerate(stale):
        shares.setdefault(source.stem == SHARED or (source.parent, index % cores), []).append(source)
    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(lambda share: translate(share, folder, checked), shares.values()))
        list(pool.map(compile_c, stale))
    made = [stem.with_suffix(SUFFIX) for stem in stems.values()]
    freshness = runpy.run_path(str(CORE / "freshness.py"))
    made.append(folder / freshness["STAMP"])
    made[-1].write_text(freshness["digest_of_sources"]())
    return {path: CORE / path.relative_to(folder) for path in made}


def leave_in_place(made: dict[Path, Path]) -> None:
    for path, place in made.items():
        draft = place.with_name(f"{place.name}.{os.getpid()}")
        shutil.copy2(path, draft)
        draft.replace(place)  # writing into a module that another process has loaded would crash it


def get_build_hook() -> type:
    """What hatchling asks this file for."""
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    def kept_folder() -> Path | None:
        """Where an earlier build's modules can be used again, unless the checkout is read-only."""
        folder = ROOT / "build" / "core"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            return None
        return folder

    class CoreHook(BuildHookInterface):
        def dependencies(self) -> list[str]:
            return [] if system_compiler() else [ZIG]

        def initialize(self, version: str, build_data: dict[str, Any]) -> None:
            self._scratch = tempfile.TemporaryDirectory()
            made = build(kept_folder() or Path(self._scratch.name))
            build_data["pure_python"] = False
            build_data["infer_tag"] = True
            if version == "editable":
                leave_in_place(made)
                return
            for path, place in made.items():
                build_data["force_include"][str(path)] = place.relative_to(ROOT).as_posix()
            with suppress(OSError):  # a read-only checkout can be installed all the same
                leave_in_place(made)

        def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
            self._scratch.cleanup()

    return CoreHook


if __name__ == "__main__":
    is_checked = "--checked" in sys.argv[1:]
    leave_in_place(build(ROOT / "build" / ("checked" if is_checked else "core"), is_checked))
