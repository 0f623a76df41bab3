"""On the benchmark data, when SKELLAMCTL_DATA names its folder."""

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from skellamctl import denoise, fit, score, simulate

# Mean SNR at 0, 3 and 10 dB: the paper's, and a plain NumPy version's on these copies.
PAPER = {
    "ss": (14.63, 15.96, 19.78),
    "sh": (15.67, 16.85, 20.17),
    "sb": (15.56, 16.71, 19.81),
    "sbl": (15.55, 16.69, 19.77),
    "sbt": (15.53, 16.64, 19.80),
}
PLAIN = {
    "ss": (15.97, 17.23, 20.45),
    "sh": (16.07, 17.41, 20.71),
    "hf": (16.05, 17.37, 20.67),
    "sbg": (15.79, 16.96, 19.73),
    "sbt": (15.93, 17.16, 20.38),
}
RIVALS = {
    "anscombe-sure": 20.0,
    "fisz-sure": 20.0,
    "fisz-gsm": 20.5,
    "tn": 19.46,
    "kolaczyk": 19.46,
}


def mean_snr(data, method, level):
    scores = []
    for path in sorted((data / "paper").glob("*.png")):
        clean = np.array(Image.open(path))
        noisy = simulate(clean, snr_db=level)
        scores.append(score(clean, denoise(noisy.counts, method=method), scale=noisy.scale).snr_db)
    return np.mean(scores)


@pytest.mark.parametrize("method", sorted({*PAPER, *PLAIN}))
def test_the_papers_table(method, data):
    found = np.array([mean_snr(data, method, level) for level in (0, 3, 10)])
    if method in PAPER:
        assert (found >= PAPER[method]).all()
    if method in PLAIN:
        np.testing.assert_allclose(found, PLAIN[method], atol=0.15)


@pytest.mark.parametrize("method", RIVALS)
def test_rivals_are_built_fairly(method, data):
    assert mean_snr(data, method, 10) >= RIVALS[method]


def test_real_counts_keep_gain_one_and_their_flux(cli, data):
    for result in cli("denoise -m sh -o out --json", data / "real/counts_*").results:
        assert set(np.ravel(result["gain"])) == {1}, result["input"]
        assert result["flux_ratio"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("name", ["counts_eds_O_K.tif", "counts_chandra_sparse.fits"])
def test_sparse_maps_keep_their_flux(name, cli, data):
    read = fits.getdata if name.endswith("fits") else tifffile.imread
    cli("denoise -o out/", data / "real" / name)
    assert read(f"out/{name}").sum(dtype=float) == pytest.approx(
        read(data / "real" / name).sum(), rel=0.002
    )


def test_every_ordinary_file_is_denoised(cli, data):
    done = cli("denoise -m sh -o out --json", data / "formats")
    assert len(done.results) == len(list((data / "formats").iterdir()))
    for result in done.results:
        if "tiff_" in result["input"] and "palette" not in result["input"]:
            before, after = (
                tifffile.imread(result[key], key=0 if "differ" in result["input"] else None)
                for key in ("input", "output")
            )
        elif "fits_" in result["input"] and "event_list" not in result["input"]:
            before, after = (fits.getdata(result[key]) for key in ("input", "output"))
            np.testing.assert_array_equal(np.isnan(before), np.isnan(after))
        else:
            continue
        assert before.shape == after.shape
        assert np.nansum(after, dtype=float) == pytest.approx(
            np.nansum(before, dtype=float), rel=0.005
        ), result["input"]


@pytest.mark.parametrize("seed", range(3))
def test_bright_counts_on_black_keep_gain_one(data, seed):
    counts = simulate(iio.imread(data / "poisson_set/spots.png"), snr_db=20, seed=seed).counts
    report = fit(counts, method="sh").report
    assert (report["gain"], report["warnings"]) == (1, [])


def test_a_sharp_photograph_keeps_gain_one(data):
    counts = simulate(iio.imread(data / "paper/fingerprint.png"), snr_db=30).counts
    assert fit(counts, method="sh").report["gain"] == 1


@pytest.mark.filterwarnings("ignore::skellamctl.SkellamWarning")
@pytest.mark.parametrize("colour", "bgr")
def test_demosaiced_noise_is_measured_whole(data, colour):
    raw, mean = (
        iio.imread(data / f"real/fmd_widefield_bpae_{colour}_{k}.png") for k in ("raw", "gt")
    )
    found, dim = fit(raw, method="sh").report, mean < np.quantile(mean, 0.75)
    variance = found["gain"] * (mean[dim].mean() - found["offset"]) + found["read_noise"] ** 2
    assert variance == pytest.approx((raw - 1.0 * mean)[dim].var(), rel=0.2)


def test_a_drawn_stack_with_no_noise_keeps_finite_values(cli, data):
    done = cli("denoise -o out.tif --json", data / "formats/ome_z_series.ome.tif")
    assert np.isfinite(tifffile.imread(done.result["output"])).all()
