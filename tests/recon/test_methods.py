"""The public `reconstruct`, against known images and method against method."""

import numpy as np
import pytest
from support.slices import dft, error, interleaved, make_slice, random_complex, spectrum

import msdwi
from msdwi.recon import dispatch
from msdwi.recon.baselines import svs
from msdwi.recon.baselines.muse import denoise_tv
from msdwi.recon.solver import priors

METHODS = {  # the limits of the error in the magnitude, and in the shots
    "irls-cs": (0.025, 0.041),
    "irls": (0.029, 0.058),
    "svs-cs": (0.032, 0.07),
    "svs": (0.034, 0.08),
    "muse": (0.026, 0.059),
    "muse-tv": (0.028, 0.075),
    "sense": (0.036, 0.09),
    "lifted-cs": (0.027, 0.05),
    "lifted": (0.029, 0.06),
    "llr": (0.033, 0.08),
    "sr": (0.033, 0.078),
}
SHOT_OF_ROW = np.random.default_rng(0).permuted(np.arange(48).reshape(-1, 3) % 3, axis=1).ravel()


def image_of(case, method="irls-cs", **settings):
    return msdwi.reconstruct(*case.arguments, method, **settings).magnitude[0]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_removes_the_ghosts_in_the_datas_units(method):
    case = make_slice((33, 36), fraction=1.0)
    merged = np.linalg.norm(dft(33).conj() @ case.kspace[0] @ dft(36).conj(), axis=0)
    result = msdwi.reconstruct(case.kspace * np.float32(3e-7), case.sampling, case.maps, method, filter_size=5)
    magnitude_limit, shots_limit = METHODS[method]
    assert error(merged, case.image, case.inside) > 0.35
    assert error(result.magnitude[0] / 3e-7, case.image, case.inside) < magnitude_limit
    assert error(result.shots[0] / 3e-7, case.phases[0] * case.image, (..., case.inside)) < shots_limit
    assert 0.75 < result.residual[0] < 1


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "shots"), [((48, 48), 2), ((45, 47), 3), ((64, 37), 2), ((48, 40), 4)], ids=str)
@pytest.mark.parametrize("ending", ["", "-cs"])
def test_fast_and_lifted_irls_agree(shape, shots, ending):
    case = make_slice(shape, shots=shots, coils=4 * shots, fraction=0.75 if ending else 1.0)
    fast, lifted = (image_of(case, method + ending, filter_size=5, iterations=12) for method in ("irls", "lifted"))
    assert error(fast, lifted, case.inside) < (0.02 if ending else 0.0085)


@pytest.mark.parametrize("ending", ["", "-cs"])
def test_svs_and_irls_at_p_1_reach_the_same_image(ending, monkeypatch):
    case, shared = make_slice((32, 32), shots=2, snr=15, fraction=0.75 if ending else 1.0), {"filter_size": 4, "p": 1}
    svs = image_of(case, "svs" + ending, weight=16, iterations=150, **shared)
    assert error(image_of(case, "irls" + ending, weight=16, iterations=30, **shared), svs) < 0.03  # its patches wrap
    monkeypatch.setattr(priors, "EPSILON_FLOOR", 0.003)  # IRLS minimises the nuclear norm as ε goes to zero
    same, weaker = (image_of(case, "lifted" + ending, weight=weight, iterations=30, **shared) for weight in (16, 6))
    assert error(same, svs) < 0.0027
    assert error(weaker, svs) > 0.03


@pytest.mark.parametrize("mirrored", [False, True])
def test_conjugate_symmetry_recovers_what_partial_fourier_left_out(mirrored):
    sampling = interleaved(64, 3, 0.65)[:, ::-1] if mirrored else interleaved(64, 3, 0.65)
    case = make_slice((64, 48), sampling=sampling)
    truth, missing = spectrum(case.phases[0] * case.image), (slice(None), ~sampling.any(0))
    with_cs, without = (spectrum(msdwi.reconstruct(*case.arguments, name).shots[0]) for name in ("irls-cs", "irls"))
    assert error(with_cs, truth, missing) < 0.2
    assert error(without, truth, missing) > 0.9


def test_published_muse_leaves_partial_fourier_empty_and_ours_fills_it():
    case = make_slice((64, 48), shots=2, fraction=0.65, snr=200)
    truth = spectrum(case.phases[0] * case.image)
    missing = (slice(None), ~case.sampling.any(0))
    ours, published = (spectrum(msdwi.reconstruct(*case.arguments, name).shots[0]) for name in ("muse", "muse-tv"))
    assert error(ours, truth, missing) < 0.21
    assert np.linalg.norm(published[missing]) < 0.17 * np.linalg.norm(truth[missing])


def test_total_variation_lowers_a_plateau_by_its_perimeter_over_its_area():
    image = np.zeros((1, 4, 20), np.complex64)
    image[..., :5] = 3j
    expected = np.where(image != 0, 3j - 0.5j * 2 / 5, 0.5j * 2 / 15)
    np.testing.assert_allclose(denoise_tv(image, 0.5, 500), expected, atol=2e-3)


def test_both_ways_of_shrinking_cut_the_singular_values_off():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(random_complex(rng, rows, 4))[0] for rows in (4, 30))
    matrix = (left * [9, 4, 1.5, 0.5] @ right.T).astype(np.complex64)
    for clipped in (svs.clipped_by_svd, svs.clipped_by_gram):
        np.testing.assert_allclose(clipped(matrix, 2), left * [2, 2, 1.5, 0.5] @ right.T, atol=1e-4)


def test_without_conjugate_symmetry_few_rows_past_the_centre_are_not_filled_with_noise():
    case = make_slice((64, 48), shots=4, coils=12, fraction=0.62, snr=20)
    fast, lifted = (error(image_of(case, name), case.image, case.inside) for name in ("irls", "lifted"))
    assert fast < lifted


@pytest.mark.parametrize(
    ("sampling", "limit"),
    [
        (interleaved(48, 1, 0.7), 0.034),
        (interleaved(48, 2, 0.8, step=2), 0.05),
        (interleaved(48, 4)[:3], 0.045),
        (interleaved(48, 3) & [[True], [False], [True]], 0.035),
        (np.arange(3)[:, None] == SHOT_OF_ROW, 0.026),
    ],
    ids=["single-shot", "accelerated", "skipped shot", "empty shot", "irregular"],
)
def test_any_sampling(sampling, limit):
    case = make_slice(sampling=sampling, coils=12)
    assert error(image_of(case), case.image, case.inside) < limit


@pytest.mark.parametrize(("snr", "limit"), [(8, 0.138), (50, 0.026), (1000, 0.0085), (1e9, 0.0085)])
def test_the_defaults_hold_at_any_snr(snr, limit):
    case = make_slice(snr=snr)
    for noise in (None, case.noise):
        assert error(image_of(case, noise=noise), case.image, case.inside) < limit


@pytest.mark.parametrize(("shots", "place"), [(1, (25, 25)), (2, (20, 41)), (2, (33, 30)), (4, (20, 41))])
def test_a_noiseless_point_stays_finite_and_in_place(shots, place):
    case, image = make_slice((64, 64), shots=shots), np.zeros((64, 64))
    image[place] = 1e6
    kspace = spectrum(case.maps * image) * case.sampling.any(0)[:, None]
    assert error(msdwi.reconstruct(kspace[None], case.sampling, case.maps, noise=1e-9).magnitude[0], image) < 0.0055


def test_noise_is_estimated_from_the_data():
    case = make_slice((96, 96), coils=16, snr=12, volumes=2)
    assert msdwi.reconstruct(*case.arguments, "sense").noise == pytest.approx(case.noise, rel=0.025)


def test_a_volumes_image_does_not_depend_on_the_others(monkeypatch):
    case = make_slice((44, 32), volumes=19, snr=30)
    case.kspace[3] = 30 * make_slice((44, 32), volumes=19, snr=900).kspace[3]  # brighter, with the same noise
    case.kspace[5] = 0
    together = msdwi.reconstruct(*case.arguments, noise=case.noise)
    assert not together.magnitude[5].any()
    assert together.magnitude[3].mean() / together.magnitude[2].mean() == pytest.approx(30, rel=0.02)
    alone = msdwi.reconstruct(case.kspace[17:18], case.sampling, case.maps, noise=case.noise)
    np.testing.assert_allclose(alone.shots[0], together.shots[17], atol=2e-3)
    monkeypatch.setattr(dispatch, "PIXELS_AT_ONCE", 1)
    np.testing.assert_array_equal(msdwi.reconstruct(*case.arguments, noise=case.noise).shots, together.shots)


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_slice_gives_zeros(method):
    case = make_slice((24, 24))
    for kspace, maps in ((0 * case.kspace, case.maps), (case.kspace, 0 * case.maps)):
        result = msdwi.reconstruct(kspace, case.sampling, maps, method)
        assert result.magnitude.shape == (1, 24, 24)
        assert not result.magnitude.any()
        assert not result.shots.any()
        assert np.isfinite(result.residual).all()


def test_filters_estimated_in_advance():
    case = make_slice((64, 64), volumes=2)
    first = msdwi.reconstruct(*case.arguments)
    again, swapped = (msdwi.reconstruct(*case.arguments, filters=f) for f in (first.filters, first.filters[::-1]))
    assert error(again.magnitude, first.magnitude) < 0.0046
    assert error(swapped.magnitude, first.magnitude) > 0.6
    small = make_slice((32, 32), volumes=2, snr=80)  # the same phases, from a scan of half the resolution
    guided = msdwi.reconstruct(*case.arguments, filters=msdwi.reconstruct(*small.arguments).filters)
    assert error(guided.magnitude[0], case.image, case.inside) < 0.032


def test_the_result_tells_of_trouble():
    case = make_slice(volumes=2)
    case.kspace[1] += random_complex(np.random.default_rng(0), *case.kspace.shape[1:]) * 4 * case.noise
    result = msdwi.reconstruct(*case.arguments, noise=case.noise)
    assert result.residual[0] < 1.2 < 3 < result.residual[1]
    assert result.converged[0]
    assert not msdwi.reconstruct(*case.arguments, iterations=2, cg_iterations=1).converged.any()


def with_nan(kspace):
    kspace = kspace.copy()
    kspace[0, 0, -9, 3] = np.nan
    return kspace


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda k, s, m: {"kspace": k[0]}, r"kspace: must be numbers with the axes \(volume, coil"),
        (lambda k, s, m: {"kspace": with_nan(k)}, "kspace: has values that are not finite"),
        (lambda k, s, m: {"sampling": s.T}, "sampling: must be boolean"),
        (lambda k, s, m: {"sampling": s & False}, "no row"),
        (lambda k, s, m: {"sampling": s | s[0]}, "sampling: gives row 7 to more than one shot"),
        (lambda k, s, m: {"maps": m[1:]}, "maps: have the shape"),
        (lambda k, s, m: {"method": "mussels"}, "must be one of irls-cs"),
        (lambda k, s, m: {"wieght": 1}, "did you mean weight"),
        (lambda k, s, m: {"weight": float("nan")}, "must be a number"),
        (lambda k, s, m: {"p": 2}, "at most 1"),
        (lambda k, s, m: {"noise": 0}, "noise: must be above zero"),
        (lambda k, s, m: {"filters": np.zeros(3)}, "filters: must be an earlier result's"),
    ],
)
def test_bad_arguments_are_named(change, message):
    given = make_slice((24, 24)).arguments
    with pytest.raises(msdwi.InputError, match=message):
        msdwi.reconstruct(**dict(zip(("kspace", "sampling", "maps"), given, strict=True)) | change(*given))
