"""Finding the gradient files that share a scan's name. The Snakefile imports this, so it imports nothing heavy."""

from pathlib import Path

from msdwi.layout import beside

BVAL_SUFFIXES = (".bval", ".bvals")
BVEC_SUFFIXES = (".bvec", ".bvecs", ".b", ".dvs")
IMAGE_SUFFIXES = (".nii.gz", ".nii")


def first_beside(source: Path, suffixes: tuple[str, ...]) -> Path | None:
    """The first file with the source's stem and one of `suffixes`. A broken link counts, so that it is reported."""
    for suffix in suffixes:
        for spelling in (suffix, suffix.upper(), f"{suffix}.txt"):
            try:
                if (path := beside(source, spelling)) != source and (path.is_file() or path.is_symlink()):
                    return path
            except (OSError, ValueError):  # an unreadable folder or an impossible name, which reading the scan reports
                continue
    return None


def tables_beside(source: Path) -> tuple[Path | None, Path | None]:
    """The b-values and the directions: scan.bval and scan.bvec (or scan.b, scan.dvs) for scan.h5 or scan.nii.gz."""
    return first_beside(source, BVAL_SUFFIXES), first_beside(source, BVEC_SUFFIXES)


def table_files(source: Path, bval: Path | None, bvec: Path | None, reference: str | None) -> list[Path]:
    """Every file that may shape the scan's table, named or found, for telling when results are out of date."""
    found = tables_beside(source)
    bvec = bvec or found[1]
    bval = bval or (first_beside(bvec, BVAL_SUFFIXES) if bvec else None) or found[0]
    image = Path(reference).expanduser() if reference else first_beside(bvec, IMAGE_SUFFIXES) if bvec else None
    return [path for path in (bval, bvec, image) if path and path != source]
