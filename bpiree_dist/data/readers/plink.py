"""PLINK's files. A value counts the first allele of a .bed, and the alternative allele of a .pgen."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bpiree_dist.data.readers.columns import locate
from bpiree_dist.data.readers.files import companion, file_identity, reading
from bpiree_dist.data.readers.genotype_files import BED_MAGIC, BedCalls, GenotypeSource, PgenCalls
from bpiree_dist.data.readers.options import ReadOptions, setting, some
from bpiree_dist.data.readers.text import TextFile
from bpiree_dist.data.readers.values import stack_targets
from bpiree_dist.data.readers.views import arranged
from bpiree_dist.data.source import SampleIds, Source, Targets, matrix_shape, without_plink_marks
from bpiree_dist.data.spelling import folded
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_PEDIGREE = ("FID", "IID", "SID", "PAT", "MAT", "SEX")
_SAMPLE_LAYOUTS = (("FID", "IID", "PAT", "MAT", "SEX", "PHENO1"),)
_VARIANT_LAYOUTS = (("CHROM", "ID", "CM", "POS", "ALT", "REF"), ("CHROM", "ID", "POS", "ALT", "REF"))
_BIM = (".bim", ".bim.zst")

Layouts = tuple[tuple[str, ...], ...]
"""The columns that a file without a header may have, the widest first."""


def open_plink(path: str, options: ReadOptions, as_response: bool) -> Source:
    with open(path, "rb") as file:
        start = file.read(len(BED_MAGIC))
    is_bed = not path.lower().endswith(".pgen") and options.format != "pgen"
    if is_bed and start != BED_MAGIC:
        raise InputError(f"{path} is not a variant-major PLINK .bed file; write it with `plink --make-bed`")
    # `plink2 --make-bpgen` puts a .fam and a .bim beside a .pgen.
    sample_file = _beside(path, (".fam",) if is_bed else (".psam", ".fam"))
    variant_file = _beside(path, _BIM if is_bed else (".pvar", ".pvar.zst", *_BIM))
    titles = [title for title in _titles(sample_file, _SAMPLE_LAYOUTS) if title not in _PEDIGREE]
    chosen = _chosen_phenotypes(sample_file, titles, options)
    families, individuals, *phenotypes = _fields(sample_file, _SAMPLE_LAYOUTS, ("FID", "IID", *chosen))
    variants, counted, other = _fields(variant_file, _VARIANT_LAYOUTS, ("ID", "ALT", "REF"))
    if not (individuals and variants):
        raise InputError(f"{path} is empty: it has {len(individuals)} samples and {len(variants)} variants")
    if not len(variants) == len(counted) == len(other):
        raise InputError(f"{variant_file} needs the columns ID, REF and ALT")
    if not is_bed and (several := [name for name, alt in zip(variants, counted, strict=True) if "," in alt]):
        raise InputError(
            f"{path} has {len(several):,} variants with more than two alleles, such as {several[0]}; "
            "leave them out with `plink2 --max-alleles 2 --make-pgen`"
        )
    calls = (BedCalls if is_bed else PgenCalls)(path, matrix_shape(path, (len(individuals), len(variants))))
    alleles = np.array([counted, other], object).T
    source = GenotypeSource(path, calls, SampleIds(individuals, families or None), variants, alleles)
    source.identity = file_identity([sample_file, variant_file], "")
    source.note(
        "values count the first allele" if is_bed else "values are hard calls of the alternative allele"
    )
    if options.target and chosen:
        options = replace(options, target=())
        source.targets = _targets(sample_file, chosen, phenotypes)
    elif chosen and _has_values(column := _phenotype(phenotypes[0])):
        source.targets = Targets(column, ["phenotype" if chosen == ["PHENO1"] else chosen[0]])
    suffix = Path(sample_file).suffix
    if len(titles) > 1:
        source.note(
            f"{setting('target')} can choose the responses from {some(titles, 12)} in the {suffix} file"
        )
    if source.targets is not None:
        source.note(f"the {suffix} file holds a phenotype")
    elif as_response and not options.target:
        if len(titles) > 1:
            raise InputError(
                f"choose the responses in {sample_file} with {setting('target')}: {some(titles, 30)}"
            )
        raise InputError(f"the {suffix} file of {path} holds no phenotype; give a phenotype file as B")
    return arranged(source, options)


def _beside(path: str, extensions: tuple[str, ...]) -> str:
    if (found := companion(path, [Path(path).stem + extension for extension in extensions])) is None:
        raise InputError(f"{path} needs {Path(path).with_suffix(extensions[0])} beside it")
    return found


def _chosen_phenotypes(path: str, titles: list[str], options: ReadOptions) -> list[str]:
    """Those that `target` names, or else the only one, or PLINK's PHENO1. A target may be a variant too."""
    if not options.target:
        return titles if len(titles) == 1 else ["PHENO1"] * ("PHENO1" in titles)
    known = {folded(title) for title in titles}
    if options.transpose or not any(folded(str(item)) in known for item in options.target):
        return []
    return [titles[index] for index in locate(path, "target", options.target, titles, len(titles))]


def _titles(path: str, layouts: Layouts) -> Sequence[str]:
    """The columns of a list of samples or variants: those of its header, or the widest layout that fits."""
    with reading(path):
        file = TextFile(path, None)
    for _, line in file.lines():
        cells = line.split()
        if cells and not (_may_have_header(path) and line.startswith("#")):
            return next((names for names in layouts if len(names) <= len(cells)), layouts[0])
        if cells and cells[0] in ("#FID", "#IID", "#CHROM"):
            return (cells[0][1:], *cells[1:])
    return layouts[0]


def _may_have_header(path: str) -> bool:
    return path.lower().endswith((".psam", ".pvar", ".pvar.zst"))


def _fields(path: str, layouts: Layouts, wanted: Sequence[str]) -> list[list[str]]:
    """These columns of a list of samples or variants. One that the file lacks is empty."""
    titles = _titles(path, layouts)
    columns: list[list[str]] = [[] for _ in wanted]
    places = [
        (column, titles.index(name)) for column, name in zip(columns, wanted, strict=True) if name in titles
    ]
    is_ahead = _may_have_header(path)
    for number, line in TextFile(path, None).lines():
        if not (cells := line.split()) or (is_ahead := is_ahead and line.startswith("#")):
            continue
        if len(cells) < len(titles):
            raise InputError(
                f"line {number} of {path} has {len(cells)} fields, where PLINK writes {len(titles)}"
            )
        for column, index in places:
            column.append(cells[index])
    return columns


def _targets(path: str, titles: list[str], phenotypes: list[list[str]]) -> Targets:
    return Targets(stack_targets(path, list(map(_phenotype, phenotypes)), titles), titles)


def _has_values(column: Array) -> bool:
    """A .fam without a phenotype holds -9 or 0."""
    return column.dtype.kind == "U" or bool(np.nan_to_num(column).any())


def _phenotype(texts: list[str]) -> Array:
    """One column. As in PLINK 1.9, a word among numbers is a gap. Words alone are PLINK 2's categories."""
    numbers = np.array([float(text) if _NUMBER.fullmatch(text) else np.nan for text in texts])
    numbers = without_plink_marks(numbers[:, None])  # whether 0 is a gap depends on the loss
    if _has_values(numbers):
        return numbers
    is_gap = [bool(_NUMBER.fullmatch(text)) or text.lower() in ("na", "nan") for text in texts]
    labels = without_plink_marks(np.where(is_gap, "", texts)[:, None])
    return labels if (labels != "").any() else numbers
