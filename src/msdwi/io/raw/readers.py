"""Choosing the reader for a file."""

from pathlib import Path

from msdwi.errors import InputError
from msdwi.io.bids import first_beside, nifti_companions
from msdwi.io.raw.arrays.sidecar import read_sidecar
from msdwi.io.raw.formats import Container, container, identify, sidecars
from msdwi.io.raw.raw_file import RawFile
from msdwi.settings.config import ConvertSettings


def _open_readouts(path: Path, kind: Container, settings: ConvertSettings, has_sequence: bool) -> RawFile:
    arguments = (path, settings.twix_measurement, settings.salvage)
    if kind == "twix":
        from msdwi.io.raw.twix.reader import TwixFile

        return TwixFile(*arguments, has_sequence=has_sequence)
    if kind == "mrd-stream":
        from msdwi.io.raw.mrd.stream import MrdStream

        return MrdStream(*arguments, has_sequence=has_sequence)
    from msdwi.io.raw.mrd.reader import MrdFile

    return MrdFile(*arguments, has_sequence=has_sequence)


def open_samples(path: Path) -> RawFile:
    """Open raw data for their samples and flags alone, whatever scan the header describes."""
    if identify(path) in ("nifti", "array"):
        return open_raw(path, ConvertSettings())
    return _open_readouts(path, container(path), ConvertSettings(), has_sequence=True)


def open_raw(path: Path, settings: ConvertSettings, *, as_calibration: bool = False) -> RawFile:
    """Open raw data, whose format is recognised by content. Only the reader that is needed is imported.

    Parameters
    ----------
    path
        ISMRMRD (HDF5 or a stream), Siemens twix, or a MATLAB, NumPy or BART array with its sidecar (docs/raw-data.md).
        A Pulseq .seq file of the same name beside ISMRMRD or twix data is read with them.
    settings
        `twix_measurement` chooses among several measurements, and `salvage` admits a truncated file.
    as_calibration
        It is another scan's calibration scan, whose lines may all be flagged as such.

    Returns
    -------
    The file, open for reading, which the caller must `close`. Its `index` gives a `READOUT` record for each readout and
    sets its `protocol`. `samples` then gives complex64 (readout, coil, sample).

    Raises
    ------
    InputError
        If the file is damaged, is NIfTI, or is of a format that msdwi does not read.
    """
    match identify(path):
        case "nifti":
            raise InputError(path, "is a NIfTI image, which has no k-space to convert")
        case "array":
            from msdwi.io.raw.arrays.reader import ArrayRawFile

            return ArrayRawFile(path)
    sequence = first_beside(path, (".seq",))
    source = _open_readouts(path, container(path), settings, has_sequence=sequence is not None)
    source.as_calibration = as_calibration
    if sequence is None:
        return source
    from msdwi.io.raw.pulseq.reader import PulseqScan

    return PulseqScan(source, sequence, settings)


def _bart_pair(path: Path) -> list[Path]:
    return [path.with_suffix(".cfl"), path.with_suffix(".hdr")] if path.suffix in (".cfl", ".hdr") else [path]


def companions(path: Path) -> list[Path]:
    """The other files that reading `path` opens. Whatever is wrong with them is left for the reader to report."""
    found: list[Path] = []
    try:
        kind = identify(path)
        if kind == "nifti":
            found += nifti_companions(path)
        elif kind == "array":
            found += _bart_pair(path) + sidecars(path)
            for extra in read_sidecar(path).extras.values():
                found += _bart_pair(extra.file)
        elif sequence := first_beside(path, (".seq",)):
            found.append(sequence)
    except InputError:
        pass
    return [file for file in dict.fromkeys(found) if file != path and file.is_file()]
