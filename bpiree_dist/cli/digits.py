"""The demo: sparse-code some of scikit-learn's digit images over a dictionary of the others."""

from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import bpiree_dist as bp
from bpiree_dist.cli.terminal import say
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.reports.plots import save_figure

_HELD_OUT = 100
_PARTS_DRAWN = 4


def run_demo(out: str, progress: bool) -> dict[str, Any]:
    folder = _new_subfolder(Path(out))
    pixels, labels = load_digits(return_X_y=True)
    images = (pixels / np.linalg.norm(pixels, axis=1, keepdims=True)).T
    A, B = images[:, :-_HELD_OUT], images[:, -_HELD_OUT:]
    known, truth = labels[:-_HELD_OUT], labels[-_HELD_OUT:]
    if progress:
        say(f"Writing {A.shape[1]:,} images of 8×8 pixels as the columns of a store.")
    store = bp.convert(A, folder / "digits.zarr", progress=False)
    if progress:
        say(f"Rebuilding {_HELD_OUT} other images from it.")
    result = bp.solve(
        store,
        B,
        penalty=bp.Lp(0.5),
        lam=0.005,
        positive=True,
        progress=progress,
        out=folder / "digits.result",
    )
    x, rebuilt = result.x, result.predict(store)
    guess = (np.eye(10)[:, known] @ x).argmax(axis=0)  # the digit whose images weigh the most
    summary = {
        "status": result.status.value,
        "images_rebuilt": _HELD_OUT,
        "dictionary_images": A.shape[1],
        "mean_images_used": result.nonzeros / _HELD_OUT,
        "relative_error": round(float(np.linalg.norm(rebuilt - B) / np.linalg.norm(B)), 3),
        "digits_recognised": int((guess == truth).sum()),
        "store": str(folder / "digits.zarr"),
        "result": str(folder / "digits.result"),
        "picture": str(folder / "digits.png"),
    }
    figure = _draw(A, B, x, rebuilt, first_of_each=np.unique(truth, return_index=True)[1])
    figure.suptitle(
        f"Each new digit, rebuilt from about {summary['mean_images_used']:.0f} of {A.shape[1]:,} others "
        f"under the ℓ0.5 penalty\nThe images picked tell the right digit for {summary['digits_recognised']} "
        f"of {_HELD_OUT}"
    )
    save_figure(figure, folder / "digits.png")
    return summary


def _new_subfolder(parent: Path) -> Path:
    try:
        parent.mkdir(parents=True, exist_ok=True)
        folder = next(path for number in count(1) if not (path := parent / f"run-{number}").exists())
        folder.mkdir()
    except OSError as error:
        raise bp.InputError(
            f"cannot make a folder in {parent}: {error.strerror}; choose one with --out"
        ) from None
    return folder


def _draw(A: Floats, B: Floats, x: Floats, rebuilt: Floats, first_of_each: Array) -> Figure:
    figure = Figure(figsize=(10, 7.4), layout="constrained")
    grid = figure.subplots(2 + _PARTS_DRAWN, len(first_of_each), subplot_kw={"xticks": [], "yticks": []})
    for axes, task in zip(grid.T, first_of_each, strict=True):
        used = np.count_nonzero(x[:, task])
        parts = np.argsort(-x[:, task], kind="stable")[: min(used, _PARTS_DRAWN)]
        cells = [(B[:, task], "Greys", ""), (rebuilt[:, task], "Greys", f"from {used}")]
        cells += [(A[:, part], "Blues", f"× {x[part, task]:.2f}") for part in parts]
        for ax, (image, colours, caption) in zip(axes, cells, strict=False):
            ax.imshow(image.reshape(8, 8), cmap=colours, vmin=0, vmax=B.max())
            ax.set_xlabel(caption, fontsize="small", labelpad=2)
        for ax in axes:
            ax.set_frame_on(bool(ax.images))
            ax.spines[:].set_color("0.8")
    for ax, title in zip(
        grid[:, 0], ("new", "rebuilt", "largest part", "second", "third", "fourth"), strict=True
    ):
        ax.set_ylabel(title)
    return figure
