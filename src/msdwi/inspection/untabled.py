"""A scan that comes without a gradient table because it has only b=0 images, as a reversed scan often does."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from msdwi.data.scan import Description
from msdwi.inspection.describe import describe, quick_plan
from msdwi.io.bids import tables_beside
from msdwi.io.raw.formats import identify
from msdwi.io.raw.nifti import describe_nifti
from msdwi.io.raw.readers import open_raw
from msdwi.settings.config import ConvertSettings, GradientSettings


def _volumes_without_table(source: Path, convert: ConvertSettings) -> int:
    """0 if the scan has a table, beside it or in its header."""
    if any(tables_beside(source)):
        return 0
    if identify(source) == "nifti":
        return describe_nifti(source).volumes
    with closing(open_raw(source, convert)) as opened:
        volumes = quick_plan(opened, convert).scan.volumes
    return volumes if opened.protocol.table is None else 0


def describe_as_b0(
    source: Path, convert: ConvertSettings, gradients: GradientSettings, limit: int
) -> Description | None:
    """The scan with b=0 for every volume, if it has no table and from 2 to `limit` volumes."""
    volumes = _volumes_without_table(source, convert)
    if not 1 < volumes <= limit:
        return None
    with TemporaryDirectory() as folder:
        bval = Path(folder, "zeros.bval")
        bval.write_text("0 " * volumes)
        description = describe(source, convert, gradients, bval, None)
    assumption = f"The scan has no gradient table, so its {volumes} volumes were taken as b=0 images."
    scan = replace(description.scan, assumptions=(*description.scan.assumptions, assumption))
    return replace(description, scan=scan)
