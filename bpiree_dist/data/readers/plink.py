"""PLINK's files. A value counts the first allele of a .bed, and the alternative allele of a .pgen."""

import re
from pathlib import Path

import numpy as np

from bpiree_dist.data.readers.files import companion, file_identity
from bpiree_dist.data.readers.genotype_files import BED_MAGIC, BedCalls, GenotypeSource, PgenCalls
from bpiree_dist.data.readers.options import ReadOptions
from bpiree_dist.data.readers.text import TextFile
from bpiree_dist.data.readers.views import arranged
from bpiree_dist.data.source import SampleIds, Source, Targets, matrix_shape, plink_gaps
from bpiree_dist.errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SAMPLE_FIELDS = ("FID", "IID", "PAT", "MAT", "SEX", "PHENO1")
_VARIANT_FIELDS = ("CHROM", "ID", "CM", "POS", "ALT", "REF")


def open_plink(path: str, options: ReadOptions, as_response: bool) -> Source:
    with open(path, "rb") as file:
        start = file.read(len(BED_MAGIC))
    is_bed = not path.lower().endswith(".pgen") and options.format != "pgen"
    if is_bed and start != BED_MAGIC:
        raise InputError(f"{path} is not a variant-major PLINK .bed file; write it with `plink --make-bed`")
    fam, bim = (_beside(path, end) for end in ((".fam", ".bim") if is_bed else (".psam", ".pvar")))
    families, individuals, phenotypes = _fields(fam, _SAMPLE_FIELDS, ("FID", "IID", "PHENO1"))
    variants, counted, other = _fields(bim, _VARIANT_FIELDS, ("ID", "ALT", "REF"))
    if not (individuals and variants):
        raise InputError(f"{path} is empty: it has {len(individuals)} samples and {len(variants)} variants")
    if not is_bed and (several := [name for name, alt in zip(variants, counted, strict=True) if "," in alt]):
        raise InputError(
            f"{path} has {len(several):,} variants with more than two alleles, such as {several[0]}; "
            "leave them out with `plink2 --max-alleles 2 --make-pgen`"
        )
    calls = (BedCalls if is_bed else PgenCalls)(path, matrix_shape(path, (len(individuals), len(variants))))
    alleles = np.array([counted, other], object).T
    source = GenotypeSource(path, calls, SampleIds(individuals, families or None), variants, alleles)
    source.identity, source.targets = file_identity([fam, bim], ""), _phenotype(phenotypes)
    source.note(
        "values count the first allele" if is_bed else "values are hard calls of the alternative allele"
    )
    if source.targets is not None:
        source.note(f"the {Path(fam).suffix} file holds a phenotype")
    elif as_response and not options.target:
        raise InputError(
            f"the {Path(fam).suffix} file of {path} holds no phenotype; give a phenotype file as B"
        )
    return arranged(source, options)


def _beside(path: str, extension: str) -> str:
    if (found := companion(path, [Path(path).stem + extension])) is None:
        advice = "; `plink2 --zst-decompress` writes it" * Path(path).with_suffix(f"{extension}.zst").exists()
        raise InputError(f"{path} needs {Path(path).with_suffix(extension)} beside it{advice}")
    return found


def _fields(path: str, names: tuple[str, ...], wanted: tuple[str, ...]) -> list[list[str]]:
    """Columns of a list of samples or variants. PLINK 2's header may give other `names`."""
    columns: list[list[str]] = [[] for _ in wanted]
    places = [(column, names.index(name)) for column, name in zip(columns, wanted, strict=True)]
    is_ahead = path.lower().endswith((".psam", ".pvar"))
    for number, line in TextFile(path, None).lines():
        if not (cells := line.split()):
            continue
        if is_ahead := is_ahead and line.startswith("#"):
            if cells[0] in ("#FID", "#IID", "#CHROM"):
                names = (cells[0][1:], *cells[1:])
                pairs = zip(columns, wanted, strict=True)
                places = [(column, names.index(name)) for column, name in pairs if name in names]
        elif len(cells) < len(names):
            raise InputError(
                f"line {number} of {path} has {len(cells)} fields, where PLINK writes {len(names)}"
            )
        else:
            for column, index in places:
                column.append(cells[index])
    return columns


def _phenotype(texts: list[str]) -> Targets | None:
    """As in PLINK 1.9, a word among numbers is a gap. Words alone are PLINK 2's categories."""
    if not texts:
        return None
    numbers = plink_gaps(
        np.array([float(text) if _NUMBER.fullmatch(text) else np.nan for text in texts])[:, None]
    )
    if np.nan_to_num(numbers).any():
        return Targets(numbers, ["phenotype"])
    is_gap = [bool(_NUMBER.fullmatch(text)) or text.lower() in ("na", "nan") for text in texts]
    labels = plink_gaps(np.where(is_gap, "", texts)[:, None])
    return Targets(labels, ["phenotype"]) if (labels != "").any() else None
