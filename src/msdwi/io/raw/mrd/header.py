"""The XML header of an ISMRMRD file.

It is read with ElementTree because the `ismrmrd` package refuses headers with elements that it does not know.
"""

import math
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from msdwi.data.frames import LPS_AXES, to_world
from msdwi.data.notes import Notes
from msdwi.errors import InputError
from msdwi.io.raw.raw_file import COUNTERS, EncodingSpace, Protocol, Ramp, Space, refuse_acquisition

PROTON_HZ_PER_T = 42.577e6


class Header:
    def __init__(self, path: Path, xml: bytes) -> None:
        self.path = path
        try:
            self.root = ElementTree.fromstring(xml.strip(b"\0 \r\n\t"))
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise InputError(path, f"has an XML header that cannot be parsed ({error})") from None
        for element in self.root.iter():
            element.tag = element.tag.rpartition("}")[2]
        self.encodings = self.root.findall("encoding")
        if not self.encodings:
            raise InputError(path, "has no <encoding> in its XML header")
        self.vendor = self.root.findtext("acquisitionSystemInformation/systemVendor", "").lower()
        self.siemens = "siemens" in self.vendor
        self.names_pulseq = b"pulseq" in xml.lower()

    @property
    def states_centre_in_readouts(self) -> bool:
        """Siemens' converter puts the centre line in idx.user[5]; its EPI header is wrong under partial Fourier."""
        return self.siemens or self.root.findtext("encoding/trajectoryDescription/identifier") == "ConventionalEPI"

    def number(self, parent: Element, name: str) -> float | None:
        text = parent.findtext(name, "").strip()
        if not text:
            return None
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not abs(value) < 1e12:
            raise InputError(self.path, f"has no usable number in {parent.tag}/{name} of its XML header")
        return value

    def _positive(self, parent: Element, name: str) -> float:
        value = self.number(parent, name)
        if value is None or value < 1e-3:
            raise InputError(self.path, f"needs a positive {parent.tag}/{name} in its XML header")
        return value

    def _space(self, encoding: Element, name: str) -> Space:
        nx = math.ceil(self._positive(encoding, f"{name}/matrixSize/x"))
        ny = math.ceil(self._positive(encoding, f"{name}/matrixSize/y"))
        width_mm = self._positive(encoding, f"{name}/fieldOfView_mm/x")
        height_mm = self._positive(encoding, f"{name}/fieldOfView_mm/y")
        return Space((nx, ny), (width_mm, height_mm))

    def _spaces(self, encoding: Element, notes: Notes) -> tuple[Space, Space]:
        encoded = self._space(encoding, "encodedSpace")
        recon = self._space(encoding, "reconSpace")
        if encoded.matrix[0] == 2 * recon.matrix[0] and encoded.fov_mm[0] == recon.fov_mm[0]:
            encoded = Space(encoded.matrix, (2 * recon.fov_mm[0], encoded.fov_mm[1]))
            notes.assume("The header doubles the readout's matrix but not its field of view: oversampling is taken.")
        return encoded, recon

    def _epi_parameters(self, encoding: Element) -> dict[str, float]:
        entries = encoding.findall("trajectoryDescription/userParameterLong")
        entries += encoding.findall("trajectoryDescription/userParameterDouble")
        return {entry.findtext("name", "").strip(): self.number(entry, "value") or 0.0 for entry in entries}

    def _ramp(self, encoding: Element, dwell_us: float) -> Ramp | None:
        given = self._epi_parameters(encoding)
        up_us = given.get("rampUpTime", 0.0)
        if up_us <= 0:
            return None
        return Ramp(
            up_us=up_us,
            flat_us=given.get("flatTopTime", 0.0),
            down_us=given.get("rampDownTime") or up_us,
            delay_us=given.get("acqDelayTime") or None,
            dwell_us=given.get("dwellTime") or dwell_us,
        )

    def _is_epi(self, encoding: Element) -> bool:
        identifier = encoding.findtext("trajectoryDescription/identifier", "").strip()
        return encoding.findtext("trajectory", "").strip().lower() == "epi" or identifier == "ConventionalEPI"

    def _check_supported(self, encoding: Element) -> None:
        trajectory = encoding.findtext("trajectory", "cartesian").strip().lower()
        if trajectory not in ("cartesian", "epi") and not (trajectory == "other" and self._is_epi(encoding)):
            raise refuse_acquisition(self.path, f"non-Cartesian ({trajectory[:20]})")

    def is_3d(self, encoding: int) -> bool:
        return (self.number(self.encodings[encoding], "encodedSpace/matrixSize/z") or 1) > 1

    def _table(self) -> tuple[np.ndarray, np.ndarray] | None:
        entries = self.root.findall("sequenceParameters/diffusion")
        if not entries:
            return None
        names = ("bvalue", "gradientDirection/rl", "gradientDirection/ap", "gradientDirection/fh")
        rows = np.array([[self.number(entry, name) for name in names] for entry in entries], float)
        if np.isnan(rows).any():
            raise InputError(self.path, "has a <diffusion> entry without its b-value or direction in its XML header")
        return rows[:, 0], to_world(rows[:, 1:], LPS_AXES)

    def _timing(self, encoding: Element) -> dict[str, float | None]:
        spacing_ms = self._epi_parameters(encoding).get("echoSpacing", 0.0) / 1000
        return {
            "echo_spacing_ms": spacing_ms or self.number(self.root, "sequenceParameters/echo_spacing"),
            "echo_time_ms": self.number(self.root, "sequenceParameters/TE"),
            "repetition_time_ms": self.number(self.root, "sequenceParameters/TR"),
        }

    def centre_line(self, encoding: int) -> float | None:
        return self.number(self.encodings[encoding], "encodingLimits/kspace_encoding_step_1/center")

    def scanner_protocol(self) -> Protocol:
        """What holds whatever the sequence was."""
        larmor_hz = self.number(self.root, "experimentalConditions/H1resonanceFrequency_Hz") or 0.0
        strength_t = self.number(self.root, "acquisitionSystemInformation/systemFieldStrength_T")
        timing: dict[str, float | None] = {"field_strength_t": strength_t or round(larmor_hz / PROTON_HZ_PER_T, 2)}
        return Protocol([], epi=False, timing=timing, siemens=self.siemens)

    def protocol(self, imaging: int, dwell_us: float) -> Protocol:
        """The protocol of a scan whose image lines use encoding number `imaging`."""
        main = self.encodings[imaging]
        self._check_supported(main)
        protocol = self.scanner_protocol()
        protocol.epi = self._is_epi(main)
        if (bands := self.number(main, "parallelImaging/multiband/multiband_factor") or 1) > 1:
            protocol.bands = round(bands)
        protocol.encodings = [
            EncodingSpace(
                *self._spaces(encoding, protocol.notes),
                self.number(encoding, "reconSpace/fieldOfView_mm/z") or 0.0,
                self._ramp(encoding, dwell_us),
            )
            for encoding in self.encodings
        ]
        protocol.counts = {
            name: int(last - (self.number(main, f"encodingLimits/{name}/minimum") or 0)) + 1
            for name in ("slice", *COUNTERS)
            if (last := self.number(main, f"encodingLimits/{name}/maximum")) is not None
        }
        counter = self.root.findtext("sequenceParameters/diffusionDimension", "").strip().lower() or None
        if counter not in (None, *COUNTERS):
            raise InputError(self.path, f"has a diffusionDimension that is none of {', '.join(COUNTERS)}")
        protocol.volume_counter = counter
        protocol.table = self._table()
        protocol.timing |= self._timing(main)
        return protocol
