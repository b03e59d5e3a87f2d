"""Pickles name their classes by module, so the modules that earlier pickles name must stay importable."""

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED: dict[str, tuple[str, ...]] = {
    "bpiree_dist.methods.working_set.crew": ("bpiree_dist.methods.working_set.workers",),
    "bpiree_dist.model.losses": ("bpiree_dist.losses",),
    "bpiree_dist.model.magnitudes": ("bpiree_dist.penalties.magnitudes",),
    "bpiree_dist.model.penalties": ("bpiree_dist.penalties",),
    "bpiree_dist.results": (),
    "bpiree_dist.results.path": ("bpiree_dist.fitting.outcomes",),
    "bpiree_dist.results.result": ("bpiree_dist.fitting.outcomes", "bpiree_dist.model.result"),
}
"""A module that is gone, and those that now hold its classes. A package that is gone needs a line too."""


class MovedModules:
    """A finder and loader for `sys.meta_path`. It comes last there, so it never hides a real module."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for home in map(import_module, MOVED[module.__name__]):
            vars(module).update({name: item for name, item in vars(home).items() if isinstance(item, type)})
