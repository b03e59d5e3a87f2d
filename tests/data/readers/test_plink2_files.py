"""The files that PLINK 2 writes."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers.genotypes import holed, write_bed
from helpers.readers import assemble, dense, paired

import bpiree_dist as bp
from bpiree_dist.cli import main
from bpiree_dist.data.readers import open_source

pytest.importorskip("pgenlib")
pytestmark = pytest.mark.skipif(not shutil.which("plink2"), reason="needs PLINK 2")

G = holed(20, 100)
CALLED = np.nan_to_num(G)
OPTIONS = dict(penalty=bp.L1(), lam=0.1)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_bed(tmp_path / "old", G, phenotypes=[3.5] * 20)


def plink2(line):
    subprocess.run(["plink2", *line.split(), "--memory", "640"], check=True, capture_output=True)


def assert_is_the_study(path):
    source = open_source(path)
    np.testing.assert_array_equal(assemble(source), G)
    assert source.column_names == [f"v{j}" for j in range(100)]
    assert source.alleles.tolist() == [["A", "G"]] * 100
    assert source.row_names == [f"p{i}" for i in range(20)]
    assert (source.targets.values == 3.5).all()


@pytest.mark.parametrize("flags", ["--make-bpgen", "--make-bpgen vzs", "--make-pgen vzs", "--make-bed vzs"])
def test_each_way_to_list_samples_and_variants(flags):
    plink2(f"--bfile old {flags} --out g")
    assert_is_the_study("g.bed" if "bed" in flags else "g.pgen")


@pytest.mark.parametrize("line", ["1 v{0} {0}1 A G", "1 v{0} 0 {0}1 A G"])
def test_a_pvar_without_a_header(tmp_path, line):
    plink2("--bfile old --make-pgen --out g")
    (tmp_path / "g.pvar").write_text("".join(line.format(j) + "\n" for j in range(100)))
    assert_is_the_study("g.pgen")
    plink2("--pfile g --make-pgen --out again")
    assert_is_the_study("again.pgen")


def test_a_pvar_zst_that_is_cut_short(tmp_path):
    plink2("--bfile old --make-pgen vzs --out g")
    (tmp_path / "g.pvar.zst").write_bytes((tmp_path / "g.pvar.zst").read_bytes()[:-9])
    with pytest.raises(bp.InputError, match=r"cannot read .*g\.pvar\.zst"):
        open_source("g.pgen")


def test_named_phenotypes():
    people = [f"p{i}" for i in range(20)]
    traits = pd.DataFrame({"#FID": people, "IID": people, "height": np.arange(20) + 0.5})
    traits.to_csv("one.tsv", sep="\t", index=False)
    traits.assign(bmi=np.r_[np.nan, 20:39], site=["north", "south"] * 10).to_csv(
        "three.tsv", sep="\t", index=False, na_rep="NA"
    )
    for name in ("one", "three"):
        plink2(f"--bfile old --no-psam-pheno --pheno {name}.tsv --make-pgen --out {name}")
    for given in (
        bp.read("one.pgen"),
        bp.read("one.pgen", target="height"),
        bp.read("three.pgen", target="height"),
    ):
        inputs = paired(given)
        np.testing.assert_array_equal(dense(inputs.responses)[:, 0], traits.height)
        assert (inputs.responses.column_names, inputs.matrix.shape) == (["height"], G.shape)
    both = open_source("three.pgen", target=["bmi", "height"]).targets
    np.testing.assert_array_equal(both.values, np.c_[np.r_[np.nan, 20:39], traits.height])
    assert paired(G, bp.read("three.pgen", target="site")).labels.tolist() == ["north", "south"]
    np.testing.assert_array_equal(open_source("three.pgen", target="v3").targets.values[:, 0], G[:, 3])
    for inputs in (("three.pgen",), (G, "three.pgen")):
        with pytest.raises(bp.InputError, match="'height', 'bmi', 'site'"):
            paired(*inputs)


def write_imputed(tmp_path, dosages, flags=""):
    lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=DS,Number=A,Type=Float,Description="">']
    lines += ["#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT " + " ".join(f"p{i}" for i in range(20))]
    for j, column in enumerate(dosages.T):
        lines += [f"1 {j + 1} v{j} G A . . . DS " + " ".join(map(str, column)).replace("nan", ".")]
    (tmp_path / "g.vcf").write_text("\n".join(lines).replace(" ", "\t") + "\n")
    plink2(f"--vcf g.vcf dosage=DS {flags} --make-pgen --out g")


@pytest.mark.parametrize("variant", [0, 1], ids=["probed", "met in the pass"])
def test_a_dosage_is_never_taken_for_a_missing_call(tmp_path, variant, capsys):
    dosages = CALLED.copy()
    dosages[4, variant] = 0.75
    write_imputed(tmp_path, dosages)
    fit = bp.solve(CALLED[:, :2], CALLED[:, :2].sum(axis=1), **OPTIONS)
    for use in (
        lambda: bp.solve("g.pgen", np.arange(20.0), **OPTIONS),
        lambda: bp.solve(bp.read("g.pgen", impute="mean"), np.arange(20.0), **OPTIONS),
        lambda: bp.convert("g.pgen", "store", dtype="genotype", impute="mean"),
        lambda: fit.predict(bp.read("g.pgen", ignore=range(2, 100), impute="mean")),
    ):
        with pytest.raises(
            bp.InputError, match=f"holds dosages.*sample 4 of variant {variant} .* 0.75"
        ) as error:
            use()
        assert "impute" not in str(error.value).replace(str(tmp_path), "")
    with pytest.raises(SystemExit, match="2"):
        main(["info", "g.pgen"])
    assert "holds dosages" in capsys.readouterr().err
    plink2("--pfile g --export A --out advised")
    np.testing.assert_array_equal(assemble(open_source("advised.raw")), 2 - dosages)
    plink2("--pfile g --hard-call-threshold 0.4999 --make-pgen erase-dosage --out advised")
    np.testing.assert_array_equal(assemble(open_source("advised.pgen")), dosages.round())


def test_dosages_beside_all_their_hard_calls_get_a_warning(tmp_path, caplog):
    write_imputed(tmp_path, np.abs(G - 0.25), "--hard-call-threshold 0.4")
    np.testing.assert_array_equal(assemble(open_source("g.pgen")), G)
    assert caplog.text.count("holds dosages, but only its hard calls are read") == 1
