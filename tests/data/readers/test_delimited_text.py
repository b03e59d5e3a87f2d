import csv
import gzip
import logging

import numpy as np
import pandas as pd
import pytest
from helpers.readers import assemble, dense, paired, written
from hypothesis import given
from hypothesis import strategies as st

import bpiree_dist as bp
from bpiree_dist.data.readers import open_source

VALUES = (np.random.default_rng(0).standard_normal((12, 4)) * [1, 10, 3000, 0.01]).round(4)
NAMES = ["age", "größe", "income", "dose"]
SAMPLES = [f"Zoë {i}" for i in range(12)]
FRAME = pd.DataFrame(VALUES, columns=NAMES)
CLEAN = FRAME.to_csv(index=False)
NAMED = FRAME.set_axis(SAMPLES)
FROM_0, FROM_1 = [str(i) for i in range(12)], [str(i + 1) for i in range(12)]
EUROPEAN = FRAME.to_csv(index=False, sep=";", decimal=",")
GROUPED = FRAME.map("{:,.4f}".format)


def like_r(frame, **options):
    return frame.to_csv(quoting=csv.QUOTE_NONNUMERIC, **options)


SPELLINGS = {
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": FRAME.to_string(index=False),
    "spaces after commas": CLEAN.replace(",", ", "),
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": GROUPED.to_csv(index=False),
    "thousands points": GROUPED.to_csv(index=False, sep=";").translate(str.maketrans(",.", ".,")),
    "thousands spaces": GROUPED.to_csv(index=False, sep=";").translate(str.maketrans(",.", "\u00a0,")),
    "typographic minus": CLEAN.replace("-", "−"),
    "quoted numbers": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n  \n", 3) + ",,,\n\n",
    "title": "My study\n\n" + CLEAN,
    "padded title": "My study,,,\n,,,\n" + CLEAN,
    "title with a comma": "Exported by Zoë, 2024\n" + CLEAN,
    "title as wide as R's header": "Exported by Zoë, lab 2, 2024\n" + CLEAN,
    "title over decimal commas": "Study, part 2\n" + EUROPEAN,
    "export details": "Date,2024-01-01\nVersion,3\n" + CLEAN,
    "comments": '# a 5" disk\n## more, and more\n' + CLEAN + "# the end\n",
    "long preamble": "# remark\n" * 1500 + CLEAN,
    "savetxt header": "# " + CLEAN,
    "Excel's sep line": "sep=;\n" + EUROPEAN,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "trailing separator in the header": CLEAN.replace("\n", ",\n", 1),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_table(tmp_path, spelling):
    source = open_source(written(tmp_path, SPELLINGS[spelling]))
    assert (source.column_names, source.row_names) == (NAMES, None)
    np.testing.assert_array_equal(assemble(source, 300), VALUES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings(tmp_path, encoding, pack):
    (path := tmp_path / "TABLE.CSV.GZ").write_bytes(pack(NAMED.to_csv().encode(encoding)))
    source = open_source(path)
    assert (source.column_names, source.row_names) == (NAMES, SAMPLES)
    np.testing.assert_array_equal(assemble(source), VALUES)


def test_another_script_needs_its_encoding(tmp_path):
    path = written(tmp_path, "возраст,доза\n1.5,2\n3.5,1\n", encoding="cp1251")
    with pytest.raises(bp.InputError, match="--encoding"):
        open_source(path)
    assert open_source(path, encoding="cp1251").column_names == ["возраст", "доза"]


IDS = [5837, 6008, 17, 6016, 9, 6040, 6042, 6043, 6046, 6064, 6074, 6243]
ROW_NAMES = {
    "pandas": (FRAME.to_csv(), FROM_0),
    "pandas with names": (NAMED.to_csv(), SAMPLES),
    "pandas saved twice": (NAMED.reset_index(names="Unnamed: 0").to_csv(), SAMPLES),
    "write.csv": (like_r(FRAME.set_axis(FROM_1)), FROM_1),
    "write.csv2": (like_r(NAMED, sep=";", decimal=","), SAMPLES),
    "write.table": (like_r(NAMED, sep=" ", index_label=False), SAMPLES),
    "write.table, unquoted numbers": (FRAME.set_axis(IDS).to_csv(sep="\t", index_label=False), IDS),
    "no corner, trailing separators": (NAMED.to_csv(index_label=False).replace("\n", ",\n"), SAMPLES),
    "no corner, below a title": ("A study\n" + NAMED.to_csv(index_label=False), SAMPLES),
    "write.csv with an id column": (like_r(FRAME.assign(id=IDS)[["id", *NAMES]].set_axis(FROM_1)), IDS),
    "named integers": (FRAME.set_axis(IDS).to_csv(index_label="Sample ID"), IDS),
    "id in the last column": (FRAME.assign(id=IDS).to_csv(index=False), IDS),
    "text under any name": (NAMED.to_csv(index_label="strain"), SAMPLES),
    "two levels": (
        FRAME.set_axis(pd.MultiIndex.from_product([range(6), range(2)])).to_csv(),
        [f"{i // 2}_{i % 2}" for i in range(12)],
    ),
    "a hash in the corner": (FRAME.set_axis(FROM_1).to_csv(index_label="#"), FROM_1),
    "names with a hash": (FRAME.set_axis([f"#{i}" for i in IDS]).to_csv(), [f"#{i}" for i in IDS]),
    "names with a bar": (FRAME.set_axis([f"g|{i}" for i in IDS]).to_csv(), [f"g|{i}" for i in IDS]),
}


@pytest.mark.parametrize("writer", ROW_NAMES)
def test_an_index_is_never_a_feature(tmp_path, writer):
    text, rows = ROW_NAMES[writer]
    source = open_source(written(tmp_path, text))
    assert (source.column_names, source.row_names) == (NAMES, list(map(str, rows)))
    np.testing.assert_array_equal(assemble(source), VALUES)


@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(header=False),
        FRAME.set_axis(IDS).to_csv(header=False),
        FRAME.set_axis(FROM_1).to_csv(index_label="X"),
        FRAME.sample(frac=1, random_state=0).to_csv(index_label="n"),
    ],
)
def test_what_may_be_an_index_is_asked_about(tmp_path, text):
    path = written(tmp_path, text)
    with pytest.raises(bp.InputError, match=r"row_names=True \(--row-names\).*--no-row-names"):
        open_source(path)
    assert open_source(path, row_names=True).shape == (12, 4)
    assert open_source(path, row_names=False).shape == (12, 5)


@pytest.mark.parametrize("first", ["ID_001", "sample", "Zoë 0"])
def test_no_header_above_row_names(tmp_path, first):
    path = written(tmp_path, FRAME.set_axis([first, *SAMPLES[1:]]).to_csv(header=False))
    options = {"header": False} if first == "sample" else {}
    np.testing.assert_array_equal(assemble(open_source(path, **options)), VALUES)


@pytest.mark.parametrize("labels", [("case", "control"), ("no", "yes")])
def test_a_label_that_sounds_like_a_header(tmp_path, labels):
    source = open_source(written(tmp_path, FRAME.set_axis(labels * 6).to_csv(header=False)), target=0)
    assert source.targets.values.ravel().tolist() == list(labels * 6)
    np.testing.assert_array_equal(assemble(source), VALUES)


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("names", [range(10), range(1100, 1120, 2), np.arange(2500.5, 2400, -10.5)])
def test_numbers_as_names(tmp_path, names, index):
    values = np.random.default_rng(1).random((12, 10))
    source = open_source(written(tmp_path, pd.DataFrame(values, columns=names).to_csv(index=index)))
    assert source.column_names == [str(name) for name in names]
    np.testing.assert_array_equal(assemble(source), values)


@pytest.mark.parametrize(
    "first", ["2019,2020,2021,2022", "5837,17,6008,9", "1.5,oops,2.5,3.5", "(1.5),(2.5),(3.5),1.5"]
)
def test_a_first_row_that_may_be_either_is_asked_about(tmp_path, first):
    path = written(tmp_path, first + "\n" + FRAME.to_csv(index=False, header=False))
    with pytest.raises(bp.InputError, match=r"line 1 .*header=True \(--header\)"):
        open_source(path)
    assert open_source(path, header=True).column_names == first.split(",")


@pytest.mark.parametrize("width", [1, 2, 3, 20])
def test_pandas_defaults_over_whole_numbers(tmp_path, width):
    values = np.random.default_rng(3).integers(0, 3, (12, width))
    source = open_source(written(tmp_path, pd.DataFrame(values, IDS).to_csv()))
    np.testing.assert_array_equal(assemble(source), values)


@pytest.mark.parametrize("kind", ["normal", "genotypes", "counts", "spectra"])
@pytest.mark.parametrize("shape", [(1, 5), (2, 2), (30, 1), (30, 3), (40, 30)])
@pytest.mark.parametrize("seed", range(3))
def test_plain_numbers_keep_their_first_row_and_column(tmp_path, kind, shape, seed):
    random = np.random.default_rng(seed)
    values = {
        "normal": random.standard_normal(shape),
        "genotypes": random.integers(0, 3, shape),
        "counts": random.poisson(20, shape),
        "spectra": random.random(shape).cumsum(axis=1),
    }[kind]
    np.savetxt(tmp_path / "a.csv", values, fmt="%.17g", delimiter=",")
    np.testing.assert_array_equal(assemble(open_source(tmp_path / "a.csv")), values)


@given(
    st.lists(st.text('ab ,;"\n|é=', min_size=0, max_size=6), min_size=4, max_size=4), st.sampled_from(",;\t")
)
def test_any_quoted_names_survive(tmp_path_factory, parts, delimiter):
    names = [f"x{part}{index}" for index, part in enumerate(parts)]
    text = pd.DataFrame(VALUES[:4], names, names).to_csv(sep=delimiter)
    source = open_source(written(tmp_path_factory.mktemp("quoted"), text))
    assert source.column_names == source.row_names == names
    np.testing.assert_array_equal(assemble(source), VALUES[:4])


Y = [1.5, -2.25, 3.0, 1.75, 0.5, 8.125]
COLUMNS = {
    "bare": "".join(f"{y}\n" for y in Y),
    "header": pd.Series(Y, name="the yield").to_csv(index=False),
    "pandas' header 0": pd.Series(Y).to_csv(index=False),
    "pandas' index": pd.Series(Y).to_csv(),
    "write.table": like_r(pd.Series(Y, list("123456"), name="x"), sep=" ", index_label=False),
    "title": 'A study\n""\n' + pd.Series(Y, name="y").to_csv(index=False),
    "decimal commas": pd.Series(Y, name="y").to_csv(index=False, sep=";", decimal=","),
}


@pytest.mark.parametrize("form", COLUMNS)
def test_one_column_of_responses(tmp_path, form):
    inputs = paired(np.ones((6, 2)), written(tmp_path, COLUMNS[form]))
    assert inputs.is_vector
    assert dense(inputs.responses).ravel().tolist() == Y


def test_a_leading_zero_is_data_where_the_count_says_so(tmp_path):
    inputs = paired(np.ones((4, 2)), written(tmp_path, "0\n1.5\n2.5\n0.5\n"))
    assert dense(inputs.responses).ravel().tolist() == [0, 1.5, 2.5, 0.5]


def test_one_number_or_two(tmp_path):
    path = written(tmp_path, "1,5\n2,25\n1,75\n")
    with pytest.raises(bp.InputError, match=r"--b-decimal.*--b-delimiter"):
        paired(np.ones((3, 2)), path)
    assert dense(paired(np.ones((3, 2)), bp.read(path, decimal=",")).responses).tolist() == [
        [1.5],
        [2.25],
        [1.75],
    ]


@pytest.mark.parametrize("top", ["", "status\n", "0\n", "A study\n\nthe status\n"])
@pytest.mark.parametrize(
    "pair", [("case", "control"), ("wild type", "knock out"), ("grade 1", "grade 2"), ("+", "-")]
)
def test_one_column_of_labels(tmp_path, top, pair):
    labels = [pair[i] for i in (0, 1, 1, 0, 0, 1, 0)]
    inputs = paired(np.ones((7, 2)), written(tmp_path, top + "\n".join(labels)))
    assert inputs.labels[dense(inputs.responses).ravel().astype(int)].tolist() == labels


def test_spaces_around_labels(tmp_path):
    inputs = paired(np.ones((4, 2)), written(tmp_path, "status\n ill \nwell\nill\nwell\n"))
    assert (inputs.responses.column_names, inputs.labels.tolist()) == (["status"], ["ill", "well"])


def test_gaps_and_truth_values(tmp_path):
    path = written(tmp_path, "a,b,c\n1.5,NA,True\n,2,FALSE\n-999.0,n.d.,\n1.0D-01,inf,true\n")
    values = assemble(open_source(path, missing=[-999, "n.d."]))
    np.testing.assert_array_equal(values, [[1.5, np.nan, 1], [np.nan, 2, 0], [np.nan] * 3, [0.1, np.inf, 1]])


def test_blank_lines_in_one_column(tmp_path):
    A, path = np.ones((4, 2)), written(tmp_path, "y\n1.5\n\n2.5\n3.5\n\n")
    with pytest.raises(bp.InputError, match=r"B has 3.*skipped 1 blank row.*missing=''"):
        paired(A, path)
    for B in (bp.read(path, missing=""), written(tmp_path, 'y\n1.5\n""\n2.5\n3.5\n', "pandas.csv")):
        assert paired(A, B, drop_missing=True).kept_rows.tolist() == [True, False, True, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "1,2,3\n", "line 14 .* 3 cells.* column 4 is absent"),
        (CLEAN + "1,2,3,4,5\n", "line 14 .* column 5 is one too many"),
        ("1.5,2\n" + FRAME.to_csv(index=False, header=False), "line 1 .* 2 cells"),
        ("a,b,c\n" + FRAME.to_csv(index=False, header=False), "line 1 .* 3 cells"),
        (CLEAN + "1,2,oops,4\n", r"line 14, column 3 \('income'\) .* 'oops'"),
        (CLEAN + "1,2,3,4\n" * 2000 + "1,1_0,3,4\n", "line 2014, column 2"),
        (CLEAN + '1,"2,3,4\n', "line 14 .* quote"),
        (CLEAN.replace("\n", "\n-,-,-,-\n", 1), "line 2, column 1"),
        (EUROPEAN + "1;2.5;3;4\n", "line 14, column 2.*--decimal"),
        (FRAME.assign(sex=["m", "f"] * 6).to_csv(index=False), "column 5.*--target 'sex'.*--ignore 'sex'"),
        (FRAME.set_axis(["m", "f"] * 6).to_csv(index_label="sex"), "column 1.*--target 'sex'"),
        (NAMED.to_csv(header=False).replace(",0.001\n", "\n", 1), "line 1 .* 4 cells"),
        (FRAME.assign(age=FRAME["age"].map("${}".format)).to_csv(index=False), "line 2, column 1"),
        (NAMED.to_csv() + "Total,1,2,3,4\n", "line 14 .* summary"),
        ("a\tb\n1,234\t5\n2,500\t7\n", "decimals or thousands"),
        ("a;b\n1.234;5\n2.500;7\n", "decimals or thousands"),
        ("a,b\n", "empty"),
        ("\n\n", "empty"),
        ("", "empty"),
        ("a,b\n\0\1\2\3", "not text"),
    ],
    ids=lambda value: value[-20:],
)
def test_faults_are_reported_where_they_are(tmp_path, text, message):
    with pytest.raises(bp.InputError, match=message):
        assemble(open_source(written(tmp_path, text)))


def test_text_among_responses_is_no_label(tmp_path):
    with pytest.raises(bp.InputError, match="line 4, column 1"):
        paired(np.ones((4, 2)), written(tmp_path, "y\n1.5\n2.5\noops\n3.5\n"))


def test_target_ignore_and_id_column(tmp_path):
    path = written(tmp_path, FRAME.assign(note="ok", who=SAMPLES).to_csv(index=False))
    source = open_source(path, target=["dose", 0], ignore="note", id_column="who")
    assert (source.column_names, source.row_names, source.targets.names) == (
        NAMES[1:3],
        SAMPLES,
        ["dose", "age"],
    )
    np.testing.assert_array_equal(source.targets.values, VALUES[:, [3, 0]])
    np.testing.assert_array_equal(assemble(source), VALUES[:, 1:3])
    with pytest.raises(bp.InputError, match="did you mean 'dose'"):
        open_source(path, target="doze")


def test_samples_in_columns_with_a_row_of_labels(tmp_path):
    path = written(tmp_path, NAMED.assign(status=["ill", "well"] * 6).T.to_csv())
    source = open_source(path, transpose=True, target="status", ignore="age")
    assert (source.column_names, source.row_names) == (NAMES[1:], SAMPLES)
    assert source.targets.values.ravel().tolist() == ["ill", "well"] * 6
    np.testing.assert_array_equal(assemble(source, 200), VALUES[:, 1:])


def test_many_responses_in_the_order_asked(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(2).random((5, 40))).add_prefix("t")
    path = written(tmp_path, frame.to_csv(index=False))
    inputs = paired(np.ones((5, 2)), bp.read(path, target=frame.columns[::-1]))
    assert inputs.responses.column_names == list(frame.columns[::-1])
    np.testing.assert_array_equal(dense(inputs.responses), frame.to_numpy()[:, ::-1])


def test_what_was_detected_is_logged(tmp_path, caplog):
    path = written(tmp_path, "A study\n" + NAMED.to_csv(sep=";", decimal=","), encoding="cp1252")
    with caplog.at_level(logging.INFO, "bpiree_dist"):
        open_source(path)
    for fact in (
        "12 × 4",
        "Windows-1252",
        "semicolons",
        "decimal commas",
        "title",
        "header on line 2",
        "row names",
    ):
        assert fact in caplog.text
