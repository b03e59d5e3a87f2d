import csv
import io
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers.front import made_cv, made_path, made_result, sparse_values
from matplotlib.figure import Figure
from matplotlib.image import imread

import bpiree_dist as bp

NAMES = ["=SUM(A1)", "+1", "-x", "@cmd", " =1+1", "\tx", 'a,"b";=c', "Größe"]
NAMED = made_result(np.arange(1.0, 9.0) / 3, feature_names=NAMES, task_names=["=y"])


def test_the_table_lists_exactly_the_nonzeros():
    path = made_path()
    table = path.table()
    assert list(table) == ["lam", "feature", "task", "value"]
    for point in path:
        rows, rebuilt = table[table.lam == point.lam], np.zeros((12, 3))
        rebuilt[rows.feature, rows.task] = rows.value
        np.testing.assert_array_equal(rebuilt, point.x)
        assert len(point.table()) == len(rows) == np.count_nonzero(point.x)


@pytest.mark.parametrize(("name", "separator"), [("t.csv", ","), ("t.TSV", "\t")])
def test_formulas_stay_text_in_a_spreadsheet(name, separator, tmp_path):
    NAMED.save_table(tmp_path / name)
    with open(tmp_path / name, encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file, delimiter=separator)
    assert header == ["feature", "task", "value"]
    assert [row[0] for row in rows] == ["'" + name for name in NAMES[:6]] + NAMES[6:]
    assert {row[1] for row in rows} == {"'=y"}
    assert [float(row[2]) for row in rows] == NAMED.x.tolist()


def test_parquet_and_data_frames_keep_names_as_they_are(tmp_path):
    NAMED.save_table(tmp_path / "t.parquet")
    assert pd.read_parquet(tmp_path / "t.parquet").feature.tolist() == NAMED.table().feature.tolist() == NAMES


def test_an_empty_table_has_its_header(tmp_path):
    made_result(np.zeros(3), feature_names=list("abc")).save_table(tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().split() == ['"feature","task","value"']


@pytest.mark.parametrize(("write", "name"), [(NAMED.save_table, "t.csv"), (NAMED.plot, "p.png")])
def test_destinations_are_checked(write, name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(bp.InputError, match="already exists"):
        write(tmp_path / name)
    with pytest.raises(bp.InputError, match="must end in"):
        write(tmp_path / "t.docx")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    "outcome",
    [made_result(np.zeros(3), history=[]), made_result(np.zeros((3, 2))), made_path((12,)), made_cv()],
    ids=["no nonzeros", "no support", "path", "cv"],
)
def test_the_overview_is_saved(outcome, tmp_path):
    outcome.plot(tmp_path / "p.png")
    assert imread(tmp_path / "p.png").std() > 0.05


def drawn(outcome, kind):
    ax = Figure().subplots()
    assert outcome.plot(kind=kind, ax=ax) is ax.figure
    return ax


def test_the_path_draws_and_names_the_leading_features():
    path = made_path((12,), feature_names=[f"_g{feature}" for feature in range(12)])
    ax, curves = drawn(path, "path"), np.array([point.x for point in path]).T
    leader = np.abs(curves).sum(axis=1).argmax()
    assert ax.get_legend().get_texts()[0].get_text() == f"_g{leader}"
    (line,) = [line for line in ax.lines if line.get_label() == f"_g{leader}"]
    np.testing.assert_array_equal(line.get_xydata().T, [path.lams, curves[leader]])


def test_a_cross_validation_names_its_chosen_features_first():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 40))
    A[:, 5] *= 100  # so that its coefficient is far smaller than those that fit noise
    b = A[:, 5] / 100 + 0.3 * rng.standard_normal(60)
    cv = bp.cross_validate(A, b, penalty=bp.Lp(0.5), standardize=True, rule="1se", n_lams=30)
    assert np.flatnonzero(cv.best.x).tolist() == [5]
    assert drawn(cv, "path").get_legend().get_texts()[0].get_text() == "feature 5"


def test_the_other_panels_draw_their_data():
    cv, x = made_cv(), sparse_values((12, 3))
    np.testing.assert_allclose(drawn(cv, "cv").lines[0].get_ydata(), cv.losses.mean(axis=(1, 2)))
    assert drawn(cv, "convergence").lines[0].get_ydata().tolist() == [9.0, 4.0]
    image = drawn(made_result(x), "support").images[0].get_array()
    np.testing.assert_array_equal(image.filled(0), x[x.any(axis=1)])
    with pytest.raises(bp.InputError, match="path, convergence"):
        cv.path.plot(kind="cv")


@pytest.mark.parametrize("kind", ["coefficients", "support", "path"])
def test_dollar_signs_stay_text(kind):
    names = [rf"$\bad{{{feature}$" for feature in range(12)]
    picture = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        drawn(made_cv(feature_names=names), kind).figure.savefig(picture, format="svg")
    assert any(f">{name}" in picture.getvalue() for name in names)


ODD_NAMES = {
    "a\x01b\x1b": r"a\x01b\x1b",
    "$x$": "$x$",
    r"\$\frac{$": r"\$\frac{$",
    "<b>&]]>--": "<b>&]]>--",
    "_\udc80\uffff": r"_\udc80\uffff",
    "50% #1 ^": "50% #1 ^",
}


@pytest.mark.parametrize("kind", ["coefficients", "support", "path"])
def test_names_stay_text_in_a_picture(kind, tmp_path):
    names = list(ODD_NAMES)
    fit = made_result(np.arange(1, 7), feature_names=names, task_names=["$\x02$"])
    outcome = replace(made_path(), results=[fit, replace(fit, lam=0.1)]) if kind == "path" else fit
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        outcome.plot(tmp_path / "p.svg", kind=kind)
    assert set(ODD_NAMES.values()) <= set(ElementTree.parse(tmp_path / "p.svg").getroot().itertext())


def test_odd_names_can_be_drawn_in_every_format_but_latex(tmp_path):
    fit = made_result(np.arange(1, 7), feature_names=list(ODD_NAMES))
    for suffix, start in (("pdf", b"%PDF"), ("eps", b"%!PS"), ("tif", b"II"), ("svgz", b"\x1f\x8b")):
        fit.plot(tmp_path / f"p.{suffix}", kind="coefficients")
        assert (tmp_path / f"p.{suffix}").read_bytes().startswith(start)
    with pytest.raises(bp.InputError, match=r"p\.pgf"):
        fit.plot(tmp_path / "p.pgf")
