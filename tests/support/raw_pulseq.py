"""A multi-shot spin-echo diffusion sequence written with pypulseq, and the data that a scanner would record for it.

The samples are explicit Fourier sums at pypulseq's own trajectory, and the b-values are Stejskal and Tanner's.
"""

import warnings
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from support.raw_scans import Line, Phantom, centred

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import pypulseq as pp

SYSTEM = pp.Opts(max_grad=80, grad_unit="mT/m", max_slew=200, slew_unit="T/m/s")
LOBE_S, RISE_S = 0.016, 0.0005  # of a diffusion gradient, from its start to the end of its flat top


@dataclass
class Played:
    """`phantom` gives the object, the matrix, the shots and the table. Its gradients are along x, y and z."""

    phantom: Phantom
    navigators: int = 0
    navigator_echo: bool = False
    descending: bool = False
    half_steps: bool = False
    ramp_sampling: bool = True
    read_along_y: bool = False
    stated_use: bool = True
    kz_blips: bool = False
    bands: int = 1  # `phantom` is then a `Multiband`
    reference: bool = True  # of a multiband scan, which comes first
    shifting: bool = False  # b=0 has every line, and every second volume's lie one row further
    trains: tuple = ()  # each shot's rows in the order of time, in place of the phantom's
    reversed_volumes: tuple = ()  # whose ky is negated
    in_waveform: bool = False  # slices are placed by a phase ramp, and not by the pulse's frequency
    verse: bool = False  # the gradient dips while a pulse is strongest
    places: list = field(default_factory=list)  # of each readout: its volume, and the slices that were excited

    @property
    def slice_offsets_m(self):
        return 1e-3 * self.phantom.voxel_mm[2] * (np.arange(self.phantom.slices) - (self.phantom.slices - 1) / 2)

    def _pulse(self, flip_deg, use, offset_m, bands=1):
        options = {"use": use} if self.stated_use else {}
        thickness = 1e-3 * self.phantom.voxel_mm[2]
        rf, selection, rewinder = pp.make_sinc_pulse(
            np.radians(flip_deg), duration=2e-3, slice_thickness=thickness, return_gz=True, system=SYSTEM, **options
        )
        rf.freq_offset = selection.amplitude * offset_m
        apart_m = thickness * self.phantom.slices / bands * (np.arange(bands) - (bands - 1) / 2)
        rf.signal = rf.signal * np.exp(2j * np.pi * selection.amplitude * np.outer(apart_m, rf.t - rf.center)).sum(0)
        if self.in_waveform:
            rf.signal, rf.freq_offset = rf.signal * np.exp(2j * np.pi * rf.freq_offset * (rf.t - rf.center)), 0
        if self.verse:
            half_s, rise_s = rf.shape_dur / 2, selection.rise_time
            times, rates = np.array([0, half_s, 2 * half_s]), np.array([1.3, 0.7, 1.3])
            rate = np.interp(rf.t, times, rates)
            rf.signal = rate * np.interp((np.cumsum(rate) - rate / 2) * (rf.t[1] - rf.t[0]), rf.t, rf.signal)
            corners = np.r_[0, times + 2 * rise_s, 2 * half_s + 4 * rise_s]
            amplitudes = selection.amplitude * np.r_[0, rates, 0]
            selection = pp.make_extended_trapezoid("z", amplitudes=amplitudes, times=corners, system=SYSTEM)
            rf.delay, rewinder = 2 * rise_s, self._trapezoid("z", -selection.area / 2, 2e-3)
        return rf, selection, rewinder

    def _trapezoid(self, channel, area, duration=5e-4):
        return pp.make_trapezoid(channel, area=area, duration=duration, system=SYSTEM)

    def _train(self, sequence, ky, place, *, blips=True, kz_step=0):
        """Echoes at the given ky, starting and ending at the centre of k-space."""
        read, phase = "yx" if self.read_along_y else "xy"
        width = 1e3 / self.phantom.voxel_mm[0]
        count = 2 * self.phantom.nx
        if self.ramp_sampling:
            lobe = pp.make_trapezoid(read, amplitude=width / 380e-6, rise_time=1e-4, flat_time=28e-5)
            adc = pp.make_adc(count, dwell=9e-6 * 48 / count, delay=24e-6)
        else:
            lobe = pp.make_trapezoid(read, flat_area=width, rise_time=1e-4, flat_time=48e-5)
            adc = pp.make_adc(count, duration=48e-5, delay=1e-4)
        sequence.add_block(self._trapezoid(read, -lobe.area / 2), self._trapezoid(phase, ky[0]))
        for echo, step in enumerate([*np.diff(ky), None]):
            sequence.add_block(pp.scale_grad(lobe, (-1) ** echo), adc)
            self.places.append(place)
            if blips and step is not None:
                across = [self._trapezoid("z", kz_step * (-1) ** echo, 2e-4)] if kz_step else []
                sequence.add_block(self._trapezoid(phase, step, 2e-4), *across)
        sequence.add_block(self._trapezoid(read, (-1) ** len(ky) * lobe.area / 2), self._trapezoid(phase, -ky[-1]))

    def _excitation(self, sequence, volume, index, shot, bands=1):
        phantom = self.phantom
        together = range(index, phantom.slices, phantom.slices // bands)
        place = (volume, together)
        offset_m = self.slice_offsets_m[together].mean()
        kz_step = 0.5 / np.ptp(self.slice_offsets_m[together]) if bands > 1 else 10 * self.kz_blips
        step = 1e3 / (phantom.voxel_mm[1] * phantom.ny)
        rows = np.arange(phantom.ny) if self.shifting and volume == phantom.b0 else phantom.rows
        rows = self.trains[shot] if self.trains else rows[shot :: phantom.shots]
        ky = step * (rows - phantom.ny // 2 + 0.5 * self.half_steps) * (-1 if volume in self.reversed_volumes else 1)
        ky += step * self.shifting * (volume % 2)
        rf, selection, rewinder = self._pulse(90, "excitation", offset_m, bands)
        refocusing = self._pulse(180, "refocusing", offset_m, bands)[:2]
        apart_s = LOBE_S + RISE_S + pp.calc_duration(*refocusing)
        timing = LOBE_S**2 * (apart_s - LOBE_S / 3) + RISE_S**3 / 30 - LOBE_S * RISE_S**2 / 6
        amplitudes = np.sqrt(1e6 * phantom.bvals[volume] / timing) / (2 * np.pi) * phantom.gradients[volume]
        lobes = [
            pp.make_trapezoid(channel, amplitude=amplitude, rise_time=RISE_S, flat_time=LOBE_S - RISE_S, system=SYSTEM)
            for channel, amplitude in zip("xyz", amplitudes, strict=True)
        ]
        sequence.add_block(rf, selection)
        sequence.add_block(rewinder)
        if self.navigators:
            self._train(sequence, np.zeros(self.navigators), place, blips=False)
        for events in (lobes, refocusing, lobes):
            sequence.add_block(*events)
        self._train(sequence, ky[::-1] if self.descending else ky, place, kz_step=kz_step)
        if self.navigator_echo:
            sequence.add_block(*refocusing)
            self._train(sequence, step * centred(12), place)
        sequence.add_block(pp.make_delay(0.05))

    def write(self, path):
        phantom = self.phantom
        sequence = pp.Sequence(SYSTEM)
        sequence.add_block(*self._pulse(90, "excitation", 0)[:2])  # a dummy, with no readout
        counts = {
            "volume": phantom.volumes,
            "average": phantom.averages,
            "slice": phantom.slices,
            "shot": phantom.shots,
        }
        names = phantom.order.split()
        for index, shot in product(range(phantom.slices * (self.bands > 1 and self.reference)), range(phantom.shots)):
            self._excitation(sequence, phantom.b0, index, shot)
        for values in product(*(range(counts[name]) for name in names)):
            place = dict(zip(names, values, strict=True))
            if (index := phantom.slice_order[place["slice"]]) < phantom.slices // self.bands:
                self._excitation(sequence, place["volume"], index, place["shot"], self.bands)
        fov_m = 1e-3 * np.array(phantom.voxel_mm) * [phantom.nx, phantom.ny, 1]
        sequence.set_definition("FOV", fov_m[[1, 0, 2]] if self.read_along_y else fov_m)
        sequence.write(str(path), check_timing=False)
        if not self.stated_use:  # pypulseq's own trajectory needs the uses
            self.places, self.stated_use = [], True
            return self.write(path.with_name("stated.seq"))
        return sequence

    def lines(self, path, sign):
        """Write the sequence to `path`, and return its readouts with no labels. `sign` is -1 for Siemens' receiver."""
        phantom = self.phantom
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            k = self.write(path).calculate_kspace()[0].reshape(3, len(self.places), -1)
        kx, ky = sign * k[[1, 0] if self.read_along_y else [0, 1]]
        x_m, y_m = (1e-3 * mm * centred(n) for mm, n in zip(phantom.voxel_mm, (phantom.nx, phantom.ny), strict=False))
        lines = []
        for along, across, kz, (volume, together) in zip(kx, ky.mean(1), k[2].mean(1), self.places, strict=True):
            blips = np.exp(-2j * np.pi * sign * kz * (self.slice_offsets_m - self.slice_offsets_m[together[0]]))
            images = sum(phantom.maps_of(index) * phantom.image(volume, index) * blips[index] for index in together)
            hybrid = np.exp(-2j * np.pi * across * y_m) @ images
            lines.append(Line(hybrid @ np.exp(-2j * np.pi * np.outer(x_m, along)), slice=phantom.slice_order[0]))
        return lines
