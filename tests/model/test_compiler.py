"""The cache of compiled kernels: never stale, and never the cause of a failure."""

import ast
import importlib
import os
import pickle
import resource
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest
from numba.core import event

import bpiree_dist as bp

SOURCES = {
    "constants": "STEP = 1\nUNUSED = 5\n",
    "helpers": """
from bpiree_dist.model.compiler import helper
from toy import constants

@helper
def step(x):
    return x + constants.STEP
""",
    "kernels": """
from numba import float64
from bpiree_dist.model.compiler import callback, kernel
from toy.helpers import step

@kernel
def stepped(x):
    return step(x)

@kernel
def apply(function, x):
    return function(x)

@callback(float64(float64))
def doubled(x):
    return 2 * step(x)

@callback(float64(float64))
def negated(x):
    return -x
""",
}


class Toy:
    """A package of kernels. Each `load` starts from the disk, as a new process does."""

    def __init__(self, folder):
        self.package, self.cache = folder / "toy", folder / "cache"
        self.package.mkdir()
        for name, text in SOURCES.items():
            (self.package / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        file = self.package / f"{name}.py"
        file.write_text(file.read_text().replace(old, new))

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]

    def load(self):
        self.forget()
        return importlib.import_module("toy.kernels")

    def run(self):
        """The kernel's value at 1, and whether anything was compiled."""
        with event.install_recorder("numba:run_pass") as passes:
            return self.load().stepped(1), bool(passes.buffer)

    def files(self, suffix=""):
        return [file for file in self.cache.rglob(f"*{suffix}") if file.is_file()]


@pytest.fixture
def toy(tmp_path, monkeypatch):
    toy = Toy(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(toy.cache))
    yield toy
    toy.forget()


def test_a_kernel_is_compiled_again_just_when_something_that_it_uses_changes(toy):
    assert [toy.run(), toy.run()] == [(2, True), (2, False)]
    count = len(toy.files())
    toy.edit("constants", "UNUSED = 5", "UNUSED = 6")
    assert toy.run() == (2, False)
    toy.edit("constants", "STEP = 1", "STEP = 7")
    assert toy.run() == (8, True)
    toy.edit("helpers", "x +", "x -")
    assert [toy.run(), toy.run()] == [(-6, True), (-6, False)]
    assert len(toy.files()) == count


def test_one_kernel_takes_any_callback_and_both_are_cached(toy):
    kernels = toy.load()
    assert not toy.files()
    assert [kernels.apply(each, 3.0) for each in (kernels.doubled, kernels.negated)] == [8, -3]
    assert len(kernels.apply.signatures) == 1
    assert kernels.doubled(3.0) == 8 and pickle.loads(pickle.dumps(kernels.doubled)) is kernels.doubled
    with event.install_recorder("numba:run_pass") as passes:
        kernels = toy.load()
        assert kernels.apply(kernels.doubled, 3.0) == 8
    assert not passes.buffer
    toy.edit("constants", "STEP = 1", "STEP = 2")
    kernels = toy.load()
    assert kernels.apply(kernels.doubled, 3.0) == 10
    for file in toy.files():
        file.write_bytes(b"garbage")
    kernels = toy.load()
    assert kernels.apply(kernels.doubled, 3.0) == 10


@pytest.mark.parametrize("suffix", [".nbi", ".nbc", ".seal"])
def test_a_damaged_cache_is_mended(toy, suffix):
    toy.run()
    for damage in (lambda data: b"", lambda data: data[:300] + bytes(200) + data[500:]):
        for file in toy.files(suffix):
            file.write_bytes(damage(file.read_bytes()))
        assert [toy.run(), toy.run()] == [(2, True), (2, False)]


def test_code_saved_for_other_types_is_not_loaded(toy):
    kernels = toy.load()
    assert (kernels.stepped(1), kernels.stepped(0.5)) == (2, 1.5)
    first, second = toy.files(".nbc")
    second.write_bytes(first.read_bytes())
    kernels = toy.load()
    assert (kernels.stepped(1), kernels.stepped(0.5)) == (2, 1.5)


def test_files_that_can_be_neither_read_nor_removed_are_passed_over(toy):
    toy.run()
    for file in toy.files():
        file.unlink()
        file.mkdir()
    assert toy.run() == (2, True)


def test_a_full_disk_costs_only_the_saving(toy):
    kernels, before = toy.load(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, before[1]))
    try:
        value = kernels.apply(kernels.doubled, 3.0), kernels.stepped(1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert value == (8, 2) and not toy.files(".nbc")
    assert [toy.run(), toy.run()] == [(2, True), (2, False)]


def test_threads_may_make_the_first_call_together(toy):
    kernels = toy.load()
    with ThreadPoolExecutor(4) as pool:
        values = pool.map(lambda x: kernels.apply(kernels.doubled, kernels.stepped(x)), [0, 1.0] * 4)
    assert list(values) == [4, 6] * 4


def test_files_unused_for_a_month_go_when_a_kernel_is_next_saved(toy):
    toy.run()
    used = set(toy.files())
    removed = toy.files()[0].with_name("gone.kernel-1.py311.nbi")
    removed.touch()
    for file in toy.files():
        os.utime(file, (0, 0))
    assert toy.run() == (2, False)
    toy.load().stepped(0.5)
    assert used < set(toy.files()) and not removed.exists()


def test_kernels_take_addresses_only_of_their_arguments():
    """Numba frees an array of a kernel's own after its last mention, while its address is still in use."""
    taken = 0
    for file in Path(bp.__file__).parent.rglob("*.py"):
        for function in ast.walk(ast.parse(file.read_text("utf-8"))):
            for call in ast.walk(function) if isinstance(function, ast.FunctionDef) else ():
                if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "address_of":
                    taken += 1
                    assert call.args[0].id in [a.arg for a in function.args.args], f"{file}:{call.lineno}"
    assert taken
