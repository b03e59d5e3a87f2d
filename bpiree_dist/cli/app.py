"""Assemble the commands, spreading each group of flags into the options that Typer parses."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import is_dataclass
from typing import Annotated, Any, get_args

import typer
from typer.core import TyperCommand

from bpiree_dist import __version__
from bpiree_dist.cli import fitting, prediction, showcase, stores
from bpiree_dist.cli.flags import SEARCHES, Argument

_COMMANDS: tuple[Callable[..., None], ...] = (
    showcase.demo,
    stores.convert,
    stores.info,
    stores.verify,
    fitting.solve,
    fitting.path,
    fitting.cv,
    fitting.stability,
    prediction.predict,
    showcase.reproduce,
)
_METAVARS = {bool: " ", int: "N", float: "NUMBER"}
_BARE = {"--search": ("on", SEARCHES), "--drop-missing": ("rows", ("rows", "per-task", "per_task"))}
"""What each means alone, and the values that may follow it."""


def build_app(arguments: Sequence[str]) -> typer.Typer:
    """Only the command that `arguments` name gets its flags: building them all would slow every start."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_overview)
    named = next((word for word in arguments if not word.startswith("-")), None)
    for command in _COMMANDS:
        name = command.__name__
        register = app.command(name, help=inspect.getdoc(command), cls=_Command)
        register(_spread(command) if name == named else lambda: None)
    return app


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Some flags may stand without a value, which Typer cannot be told."""
        pairs = zip(args, [*args[1:], None], strict=False)
        given = [
            f"{word}={_BARE[word][0]}" if word in _BARE and after not in _BARE[word][1] else word
            for word, after in pairs
        ]
        return super().parse_args(ctx, given)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bpiree-dist {__version__}")
        raise typer.Exit


def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Sparse regression with nonconvex penalties on matrices too big for memory.

    Exit codes: 0 done, 2 bad input, 3 not converged, 1 any other failure.
    """


def _spread(command: Callable[..., None]) -> Callable[..., None]:
    """A function with one parameter for each flag, which gathers the groups again and calls `command`."""
    spread = list(_flags_of(command))

    def run(**values: Any) -> None:
        _gather(command, values)

    run.__signature__ = inspect.Signature(spread)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in spread}
    return run


def _flags_of(owner: Any) -> Iterator[inspect.Parameter]:
    """`owner` is a command or a group of flags. Either may take further groups."""
    for each in inspect.signature(owner).parameters.values():
        if is_dataclass(each.annotation):
            yield from _flags_of(each.annotation)
        else:
            yield _for_typer(each, getattr(owner, "prefix", ""), getattr(owner, "title", None))


def _gather(owner: Any, values: dict[str, Any]) -> Any:
    prefix, arguments = getattr(owner, "prefix", ""), {}
    for name, each in inspect.signature(owner).parameters.items():
        arguments[name] = (
            _gather(each.annotation, values) if is_dataclass(each.annotation) else values[prefix + name]
        )
    return owner(**arguments)


def _with_names(text: str) -> str:
    if "{" not in text:
        return text
    from bpiree_dist.losses import NAMED_LOSSES
    from bpiree_dist.penalties import NAMED_PENALTIES

    return text.format(losses=", ".join(NAMED_LOSSES), penalties=", ".join(NAMED_PENALTIES))


def _for_typer(parameter: inspect.Parameter, prefix: str, panel: str | None) -> inspect.Parameter:
    kind, about = get_args(parameter.annotation)
    if isinstance(about, Argument):
        spec = typer.Argument(metavar=about.metavar, help=about.help, show_default=False)
    else:
        start, word = "--" + prefix.replace("_", "-"), parameter.name.replace("_", "-")
        spec = typer.Option(
            start + word + (f"/{start}no-{word}" if about.negatable else ""),
            help=_with_names(about.help),
            metavar=about.metavar or _METAVARS[(get_args(kind) or (kind,))[0]],
            rich_help_panel=panel,
            show_default=parameter.default not in (None, False),
        )
    annotation: Any = Annotated[kind, spec]
    return parameter.replace(name=prefix + parameter.name, kind=parameter.KEYWORD_ONLY, annotation=annotation)
