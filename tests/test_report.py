"""The HTML report, in a real browser."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy.stats import skew

from skellamctl.noise.residual import normal_scores
from skellamctl.report.stretch import Stretch

HOSTILE = "<img src=x onerror=alert(1)>.tif"


@pytest.fixture
def visit():
    """Opens a report. Afterwards there must have been no error, dialog or request."""
    chromium = shutil.which("chromium") or pytest.skip("chromium is not installed")
    sync_api = pytest.importorskip("playwright.sync_api")
    faults = []
    with sync_api.sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on(
            "request",
            lambda r: (
                r.url.startswith("data:") or r.is_navigation_request() or faults.append(r.url)
            ),
        )

        def open_report(name):
            page.goto(Path(name).absolute().as_uri())
            page.wait_for_function("() => !document.querySelector('.viewer:not([data-ready])')")
            return page

        yield open_report
    assert not faults


def picture(page, name):
    script = """canvas => {
        const row = new OffscreenCanvas(canvas.width, 1).getContext("2d");
        row.drawImage(canvas, 0, -(canvas.height >> 1));
        return [...row.getImageData(0, 0, canvas.width, 1).data];
    }"""
    return np.array(page.locator(name).first.evaluate(script))[::4]


def test_slider_contrast_planes_and_zoom(cli, visit, counts):
    tifffile.imwrite(HOSTILE, np.stack([counts, counts[::-1, ::-1] // 2]))
    cli("denoise -m sh --report r.html", HOSTILE)
    page = visit("r.html")
    assert page.locator("h2").inner_text() == HOSTILE and not page.locator("img").count()
    assert (
        "method sh" in page.locator(".methods").inner_text() and page.locator(".chart").count() == 2
    )
    roughness = []
    for place in ("0", "100"):
        page.locator(".slider").fill(place)
        roughness.append(abs(np.diff(picture(page, ".main"))).sum())
    assert roughness[1] > 2 * roughness[0]
    for number, (control, choice) in enumerate(((".contrast", 2), (".plane", 1)), 2):
        before = picture(page, ".zoom-after")
        page.locator(control).select_option(index=choice)
        page.wait_for_selector(f".viewer[data-ready='{number}']")
        assert (picture(page, ".zoom-after") != before).any()


def test_a_folders_table_sorts_and_stays_small(cli, visit, rng):
    for name, level in zip(
        [HOSTILE, *(f"{n}.tif" for n in range(5))], (3, 300, 0.1, 30, 1, 9), strict=True
    ):
        tifffile.imwrite(name, rng.poisson(level, (256, 256)).astype(np.uint16))
    Path("<b>bad.tif").write_text("no")
    cli("denoise -m sh . -o out --report r.html", check=False)
    page = visit("r.html")
    assert HOSTILE in page.locator("table").inner_text() and not page.locator("td b").count()
    heading = page.locator("th", has_text="est. SNR")
    column = page.locator(f"tbody td:nth-child({heading.evaluate('h => h.cellIndex') + 1})")
    for descending in (False, True):
        heading.click()
        *values, failed = column.all_inner_texts()
        assert failed == "-" and values == sorted(values, key=float, reverse=descending)
    thumbnails = re.findall('src="(data:image/jpeg[^"]*)"', Path("r.html").read_text())
    assert len(thumbnails) == 6 and max(map(len, thumbnails)) < 6000


def test_every_command_and_shape_has_a_page(cli, visit, moon):
    np.save("a.npy", moon[:80, :80])
    np.save("wide.npy", np.tile(moon[:40], (1, 5)))
    np.save("line.npy", moon[0])
    np.save("labels.npy", np.pad(np.ones((8, 8), int), 36))
    np.save("stack.npy", np.random.default_rng(0).poisson(3, (4, 80, 80)))
    np.save("blank.npy", np.full((1, 1), np.nan))
    for line, part in (
        ("simulate a.npy wide.npy line.npy --snr 8 --gain 3", "canvas.main"),
        ("denoise -m sh wide_noisy.npy line_noisy.npy blank.npy", "canvas.residual"),
        ("score a.npy a_noisy.npy", "canvas.main"),
        ("score a.npy a_noisy.npy a.npy", ".strip img"),
        ("measure a_noisy.npy --regions labels.npy", "canvas.main"),
        ("measure stack.npy --regions labels.npy", ".chart .bars"),
        ("compare a_noisy.npy --held-out -m sh -m ss", ".strip img"),
        ("calibrate a_noisy.npy", "svg circle"),
        ("compare a.npy -m sh -m ss --snr 0 --snr 9", ".strip img"),
    ):
        cli(f"{line} --report r.html")
        assert visit("r.html").locator(part).first.is_visible(), line


def test_the_scale_bar_is_as_long_as_it_says(cli, visit, counts):
    tifffile.imwrite("a.tif", counts, imagej=True, resolution=(4, 4), metadata={"unit": "um"})
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CD1_1": -3 / 3600, "CD2_1": 4 / 3600}
    fits.writeto("b.fits", counts, fits.Header(sky))
    np.save("c.npy", counts)
    cli("denoise -m sh a.tif b.fits c.npy --report r.html")
    page = visit("r.html")
    bars, picture = page.locator(".scale-bar"), page.locator(".main").first.bounding_box()
    assert bars.all_inner_texts() == ["2 µm", "1\N{PRIME}"]
    pixels = [64 * bar.bounding_box()["width"] / picture["width"] for bar in bars.all()]
    assert pixels == pytest.approx([8, 12], rel=0.01)


@pytest.mark.parametrize("read_noise", [0, 0.4, 3])
def test_pure_noise_leaves_the_same_residual_at_any_brightness(read_noise, rng):
    light = np.array([0.02, 0.5, 3, 5, 200])[:, None] * np.ones(20_000)
    counts = rng.poisson(light) + rng.normal(0, read_noise, light.shape)
    scores = normal_scores(counts, light, read_noise**2)
    assert abs(scores.mean(1)).max() < 0.03 and abs(scores.std(1) - 1).max() < 0.03
    assert abs(skew(scores, 1)).max() < 0.1
    assert normal_scores(counts, light / 2, read_noise**2)[2].mean() > 0.4


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        ("-m learned", "neural network|Hirakawa|tested", "levels|exposure|cosmic|Stripes|rounded"),
        ("-m context --levels 4", "at 4 levels", "network"),
        (
            "-m tn --strength 0.8",
            "Timmermann|80% of the estimated noise",
            "Hirakawa|network|tested",
        ),
        ("-m sh --exposure e.npy --background e.npy --mask e.npy", "exposure|background|mask", "%"),
        ("-m sh --despike --destripe --fill --dtype uint8", "cosmic|Stripes|filled|rounded", "%"),
    ],
)
def test_the_methods_paragraph_names_each_step_and_no_other(options, said, unsaid, cli, counts):
    np.save("a.npy", counts), np.save("e.npy", np.ones(counts.shape))
    cli(f"denoise a.npy --report r.html {options}")
    text = re.search('class="methods">([^<]*)', Path("r.html").read_text())[1]
    assert all(word in text for word in said.split("|")) and not re.search(unsaid, text), text


def test_the_verdict_and_its_outlines_on_the_plane_with_something_in_it(cli, visit, rng):
    light = np.full((30, 64, 64), 50.0)
    light[17, 30:34, 10:14], light[17, 29:35, 45:51] = 120, 20
    np.save("a.npy", rng.poisson(light))
    result = cli("denoise a.npy -m sh --report r.html --json").result
    page = visit("r.html")
    gained, proven, limit = page.locator(".verdict strong").all_inner_texts()
    assert gained.endswith(f"{result['estimated_snr_db']:.1f} dB") and limit.endswith("photons")
    assert proven == "1 bright place, 1 dark" and page.input_value(".plane") == "Q 18 of 30"
    outlined = picture(page, ".main")
    page.locator(".outlined").uncheck()
    columns = np.flatnonzero(picture(page, ".main") != outlined) * 64 / len(outlined)
    assert columns.min() == pytest.approx(5, abs=4) and columns.max() == pytest.approx(55, abs=4)
    assert page.locator(".residual").count() == 3
    ticks = [float(text) for text in page.locator(".stage .greys span").all_inner_texts()]
    assert ticks == sorted(ticks) and ticks[0] < 30 < 80 < ticks[-1]


def test_a_dim_sky_shows_beside_a_bright_star():
    sky = np.linspace(1, 3, 100) * np.ones((100, 1))
    sky[:4, :4] = 1000
    stretch = Stretch.of(sky)
    assert stretch.grey(np.array(3.0)) - stretch.grey(np.array(1.0)) > 0.15
    greys = stretch.grey(np.array(stretch.ticks(), float))
    assert greys == pytest.approx(np.linspace(0, 1, 5), abs=0.02)


def test_a_stack_of_files_plays_and_shows_the_trace_at_a_click(cli, visit, rng):
    light = np.full((8, 32, 32), 20.0)
    light[5, :8, :8] = 400
    for number, frame in enumerate(rng.poisson(light)):
        np.save(f"t{number}.npy", frame)
    cli("denoise -m sh --gain 1 . --stack T -o out --report r.html")
    page = visit("r.html")
    page.wait_for_selector(".film[data-ready]")

    def traces():
        lines = (line.get_attribute("points") for line in page.locator(".trace polyline").all())
        return [np.array([p.split(",")[1] for p in line.split()], float) for line in lines]

    assert [trace.argmin() for trace in traces()] == [5, 5]  # It starts where most happens.
    kymograph = picture(page, ".kymograph")
    page.locator(".frame").first.click()
    assert np.ptp(traces()[1]) < np.ptp(traces()[0])
    assert (picture(page, ".kymograph") != kymograph).any()
    page.locator(".play").click()
    page.wait_for_function("() => document.querySelector('.time').textContent != 'T 1 of 8'")


def test_a_cubes_bands_and_the_spectrum_at_a_click(cli, visit, rng):
    light = np.full((16, 24, 32), 0.5)
    light[3, :12], light[12, 12:] = 40, 40
    fits.writeto("a.fits", rng.poisson(light), fits.Header({"CTYPE3": "ENERGY"}))
    cli("denoise a.fits -m sh --gain 1 --report r.html")
    page = visit("r.html")
    labels = page.locator(".plane option").all_inner_texts()
    assert labels[0] == "sum over E" and labels[1].startswith("E 1 to ")
    box = page.locator(".main").bounding_box()
    for height, channel in ((0.9, 3), (0.1, 12)):  # The first row is at the bottom.
        page.locator(".main").click(position={"x": 20, "y": height * box["height"]})
        for line in (".raw", ".smooth"):
            points = page.locator(line).get_attribute("points").split()
            assert np.argmin([float(point.split(",")[1]) for point in points]) == channel
