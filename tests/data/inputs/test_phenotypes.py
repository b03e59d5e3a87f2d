"""Every form of phenotype file that PLINK takes gives the same responses."""

import gzip

import numpy as np
import pandas as pd
import pytest
from helpers.genotypes import study, write_bed
from helpers.readers import dense, paired, written

import bpiree_dist as bp

G, Y = study(24)
ORDER = np.random.default_rng(0).permutation(24).tolist()
NUMBERS = (1_000_007 + np.random.default_rng(1).permutation(900)).tolist()
SAMPLES = {
    "text": [(f"p{i}", f"p{i}") for i in range(26)],
    "no families": [("0", str(NUMBERS[i])) for i in range(26)],
    "from one": [("0", str(i + 1)) for i in range(26)],
    "numbers": [(str(NUMBERS[-i]), str(NUMBERS[i + 1])) for i in range(26)],
    "trios": [(str(i // 3 + 1), str(i % 3 + 1)) for i in range(26)],
    "repeated only among others": [(f"f{i}", f"s{i % 24}") for i in range(26)],
    "like numbers and gaps": [
        ("NA", name) for name in ["NA", "007", "7", "1e3", "-9", *map(str, NUMBERS[:21])]
    ],
}
LAYOUTS = {
    "header": ("FID IID y\n", "{f} {i} {y}\n"),
    "no header": ("", "{f} {i} {y}\n"),
    "tabs": ("#FID\tIID\ty\n", "{f}\t{i}\t{y}\n"),
    "tabs and spaces": ("", "  {f} {i}\t{y} \r\n\n"),
    "commas": ("#FID,IID,y\n", "{f},{i},{y}\n"),
    "comments": ("## made today\n#version 2 1\n#FID IID y\n", "{f} {i} {y}\n"),
    "comments and no header": ("#version 2 1\n", "{f} {i} {y}\n"),
    "another header": ("ID1 ID2 y\n", "{f} {i} {y}\n"),
    "a number as a name": ("FID IID 21001\n", "{f} {i} {y}\n"),
    "SID": ("#FID IID SID y\n", "{f} {i} 0 {y}\n"),
    "psam": ("#FID IID PAT MAT SEX y\n", "{f} {i} 0 0 2 {y}\n"),
    "fam": ("", "{f} {i} 0 0 2 {y}\n"),
    "quotes": ('"FID" "IID" "y"\n', '"{f}" "{i}" {y}\n'),
}


def bed(folder, samples=SAMPLES["text"], **more):
    return write_bed(folder / "g", G, samples=[" ".join(who) for who in samples[:24]], **more)


def table(folder, layout, values=Y, samples=SAMPLES["text"], rows=ORDER):
    lines = (layout[1].format(f=samples[i][0], i=samples[i][1], y=values[i % 24]) for i in rows)
    return written(folder, layout[0] + "".join(lines), "y.txt")


def with_gaps(inputs):
    values = dense(inputs.responses)
    return (
        values if inputs.kept_rows is None else np.where(inputs.kept_rows[:, None], values, np.nan)
    ).squeeze()


@pytest.mark.parametrize("samples", SAMPLES.values(), ids=SAMPLES)
def test_layouts_and_identifiers(samples, tmp_path):
    A, wanted = bp.read(bed(tmp_path, samples)), np.where(np.isin(np.arange(24), [3, 4]), np.nan, Y)
    values, rows = [-9 if i == 3 else y for i, y in enumerate(Y)], [25, *(i for i in ORDER if i != 4), 24]
    for name, layout in LAYOUTS.items():
        found = paired(A, table(tmp_path, layout, values, samples, rows), drop_missing=True)
        np.testing.assert_array_equal(with_gaps(found), wanted, name)


@pytest.mark.parametrize("header", ["#IID y\n", "IID\ty\n", ""])
@pytest.mark.parametrize("samples", ["text", "no families", "from one"])
def test_individuals_alone(header, samples, tmp_path):
    path = table(tmp_path, (header, "{i} {y}\n"), [-9, *Y[1:]], SAMPLES[samples])
    found = paired(bed(tmp_path, SAMPLES[samples]), path, drop_missing=True)
    np.testing.assert_array_equal(with_gaps(found), [np.nan, *Y[1:]])


@pytest.mark.parametrize("header", ["FID IID y\n", ""])
@pytest.mark.parametrize("code", ["-9", "-9.0", "NA", "na", "nan", "NaN", "Nan", "x", "-"])
def test_codes_for_missing(header, code, tmp_path):
    values = [code if i == ORDER[0] else y for i, y in enumerate(Y)]
    path = table(tmp_path, (header, "{f} {i} {y}\n"), values)
    found = paired(bed(tmp_path), path, drop_missing=True)
    np.testing.assert_array_equal(with_gaps(found), np.where(np.arange(24) == ORDER[0], np.nan, Y))
    with pytest.raises(bp.InputError, match="missing value"):
        paired(bed(tmp_path), path)


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        ([0, 1, 2, -9], [np.nan, 1, 2, np.nan]),
        ([0, 1, 1, -9], [0, 1, 1, np.nan]),
        ([0, 1, 2, 3], [0, 1, 2, 3]),
        (["NONE", "ill", "well", "NA"], [np.nan, 0, 1, np.nan]),
    ],
)
def test_cases_and_controls_wherever_they_stand(cells, wanted, tmp_path):
    A, path = bed(tmp_path, phenotypes=cells * 6), table(tmp_path, LAYOUTS["header"], cells * 6)
    frame = pd.read_csv(path, sep=" ")
    (tmp_path / "y.gz").write_bytes(gzip.compress(path.read_bytes()))
    for B in (None, path, tmp_path / "y.gz", frame, A.with_suffix(".fam")):
        np.testing.assert_array_equal(with_gaps(paired(A, B, drop_missing=True)), wanted * 6)


def test_each_trait_has_its_own_coding_and_weights_have_none(tmp_path):
    status, A = np.arange(24) % 3, bed(tmp_path)
    path = table(tmp_path, ("FID IID ill y\n", "{f} {i} {y}\n"), [f"{s} {2 - s}.5" for s in status])
    assert paired(A, path, drop_missing=True).kept_rows.tolist() == (status > 0).tolist()
    assert paired(A, bp.read(path, target="y")).kept_rows is None
    np.testing.assert_array_equal(with_gaps(paired(A, bp.read(path, id_column="IID", target="ill"))), status)
    np.testing.assert_array_equal(
        paired(A, Y).for_rows("w", table(tmp_path, LAYOUTS["header"], status)), status
    )


def test_families_tell_namesakes_apart_also_in_a_store(tmp_path):
    ours = [(f"f{i // 2}", f"s{i}") for i in range(24)]
    path = table(tmp_path, LAYOUTS["header"], samples=[("other", "s0"), *ours[1:]])
    for A in (bed(tmp_path, ours), bp.convert(bed(tmp_path, ours), tmp_path / "g.zarr")):
        np.testing.assert_array_equal(with_gaps(paired(A, path, drop_missing=True)), [np.nan, *Y[1:]])
    unrelated = table(tmp_path, LAYOUTS["header"], samples=[("0", who) for _, who in ours])
    np.testing.assert_array_equal(with_gaps(paired(A, unrelated)), Y)


@pytest.mark.parametrize("samples", ["no families", "numbers"])
def test_identifiers_that_a_cannot_confirm_are_asked_about(samples, tmp_path):
    path = table(tmp_path, LAYOUTS["no header"], samples=SAMPLES[samples], rows=range(24))
    with pytest.raises(bp.InputError, match="--b-id-column '0,1'"):
        paired(G, path)
    np.testing.assert_array_equal(with_gaps(paired(G, bp.read(path, id_column="0,1"))), Y)
    np.testing.assert_array_equal(with_gaps(paired(G, path.rename(tmp_path / "y.pheno"))), Y)


def test_plain_numbers_beside_a_bed_stay_responses(tmp_path):
    np.savetxt(tmp_path / "B.txt", G[:, :3], "%d")
    np.testing.assert_array_equal(
        with_gaps(paired(bed(tmp_path, SAMPLES["from one"]), tmp_path / "B.txt")), G[:, :3]
    )


def test_a_table_with_identifiers_in_its_second_column_keeps_its_first(tmp_path):
    values = [f"{i % 3} p{i} {y}" for i, y in enumerate(Y)]
    path = table(tmp_path, ("dose sample_id y\n", "{y}\n"), values)
    for A in (bed(tmp_path), pd.DataFrame(G, [f"p{i}" for i in range(24)])):
        np.testing.assert_array_equal(with_gaps(paired(A, path)), np.c_[np.arange(24) % 3, Y])
    path = table(tmp_path, ("y IID #FID\n", "{y} {i} {f}\n"))
    np.testing.assert_array_equal(with_gaps(paired(bed(tmp_path), path)), Y)


@pytest.mark.parametrize("index", [False, True])
def test_a_table_that_pandas_wrote_keeps_its_zeros(index, tmp_path):
    frame = pd.DataFrame({"sample_id": [f"p{i}" for i in range(24)], "dose": np.arange(24) % 3})
    frame[::-1].reset_index(drop=True).to_csv(tmp_path / "y.tsv", sep="\t", index=index)
    np.testing.assert_array_equal(with_gaps(paired(bed(tmp_path), tmp_path / "y.tsv")), frame["dose"])
