"""One image in more detail than the series keeps, for the report."""

import numpy as np

from msdwi.convert.store import Store
from msdwi.data.acquisition import ky_of
from msdwi.imaging.reconstruct import SliceGroup
from msdwi.imaging.slices import Preview
from msdwi.io.layout import ScanPaths
from msdwi.numerics.fourier import centre, to_image
from msdwi.recon.leakage import leakage
from msdwi.settings.config import ReconstructSettings

PREVIEW_COILS = 4


def preview_stage(paths: ScanPaths, volume: int, settings: ReconstructSettings) -> None:
    """Keep the middle slice of one volume before and after reconstruction, with its shots, for the report."""
    scan = Store.open(paths.kspace).scan
    index = scan.shape[2] // 2
    number, band = np.argwhere(scan.acquired.slice_groups == index)[0]
    group = SliceGroup(paths, number)
    image = group.images_of([min(volume, scan.volumes - 1)])[0]
    found = group.reconstruct([image], settings)

    kspace = np.zeros((group.store.coils, scan.acquired.rows, scan.shape[0]), np.complex64)
    kspace[:, ky_of(image.patterns)] = group.echoes[image.lines].swapaxes(0, 1)
    merged = np.linalg.norm(to_image(kspace), axis=0)
    maps = group.sensitivities[band].maps[:PREVIEW_COILS]
    pictures = [merged, found.magnitude[0, band], found.shots[0, :, band], maps]
    if scan.acquired.bands > 1:
        pictures.append(leakage(group.encoding(image), group.echoes[image.lines], found, settings, group.noise))
    cropped = (picture[..., centre(picture.shape[-2], scan.shape[1]), :] for picture in pictures)
    Preview(np.array([index, image.volume]), *cropped).save(paths.preview)
