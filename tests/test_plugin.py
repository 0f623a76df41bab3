"""The napari plug-in, in a real viewer. It needs the napari extra and a screen, such as Xvfb's."""

import os
import sys
import threading
import time

import numpy as np
import pytest
import zarr

import skellamctl

napari = pytest.importorskip("napari")
if sys.platform == "linux" and not os.environ.get("DISPLAY"):
    pytest.skip("there is no screen; run under xvfb-run", allow_module_level=True)


@pytest.fixture(scope="module")
def window():
    viewer = napari.Viewer()
    _, widget = viewer.window.add_plugin_dock_widget("skellamctl", "Denoise")
    widget.method.setCurrentText("sh")
    yield viewer, widget
    viewer.close()


@pytest.fixture
def viewer(window):
    yield window[0]
    window[0].layers.clear()


@pytest.fixture
def widget(window):
    return window[1]


def wait_for(condition):
    from qtpy.QtWidgets import QApplication

    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        QApplication.processEvents()
        time.sleep(0.01)


def press(widget, button):
    button.click()
    wait_for(widget.denoise.isEnabled)
    return widget.status.text()


def test_a_layer_comes_back_with_its_scale_and_error(viewer, widget, counts):
    assert not widget.denoise.isEnabled()
    placement = {"scale": (0.5, 0.25), "translate": (3, 4), "units": ("um", "um")}
    raw = viewer.add_image(counts, name="cells", colormap="green", **placement)
    widget.error_map.setChecked(True)
    assert "Estimated SNR" in press(widget, widget.denoise)
    widget.error_map.setChecked(False)
    expected = skellamctl.denoise_with_report(counts, method="sh", uncertainty=True)
    result, error = viewer.layers["cells denoised"], viewer.layers["cells denoised error"]
    np.testing.assert_array_equal([result.data, error.data], [expected.image, expected.uncertainty])
    for layer in (result, error):
        assert (*layer.scale, *layer.translate, layer.units) == (0.5, 0.25, 3, 4, raw.units)
    assert result.colormap.name == "green" and widget.layer.count() == 1 and not raw.visible


def test_a_preview_covers_the_view_and_replaces_the_last(viewer, widget, counts):
    movie = np.stack([np.roll(counts, shift) for shift in range(12)])
    how = {"scale": (2, 0.5, 0.5), "axis_labels": ("time", "y", "x"), "name": "movie"}
    raw = viewer.add_image(zarr.array(movie), **how)
    assert widget.axes.text() == "TYX"
    viewer.dims.set_current_step(0, 9)
    viewer.camera.zoom *= 3
    viewer.screenshot(flash=False)  # The canvas learns what it shows when it is drawn.
    for _ in range(2):
        press(widget, widget.preview)
    _, preview = viewer.layers
    corner = np.rint(raw.world_to_data(preview.data_to_world((0, 0, 0)))).astype(int)
    assert corner[0] == 5 and corner[1:].min() > 0 and viewer.dims.point[0] == 18
    assert [*corner[1:]] == [*raw.corner_pixels[0, 1:]]
    part = tuple(map(slice, corner, corner + preview.data.shape))
    np.testing.assert_allclose(
        preview.data, skellamctl.denoise(movie, method="sh")[part], rtol=1e-4
    )


def test_cancel_while_the_interface_runs(viewer, widget, counts, monkeypatch):
    from skellamctl.plugin import running

    pressed = threading.Event()

    def held(pixels, progress, **options):
        progress(0.4)
        assert pressed.wait(60)
        return skellamctl.denoise_with_report(pixels, progress=progress, **options)

    monkeypatch.setattr(running, "denoise_with_report", held)
    viewer.add_image(counts)
    widget.denoise.click()
    wait_for(lambda: widget.progress.value() == 40)
    widget.cancel.click()
    pressed.set()
    wait_for(widget.denoise.isEnabled)
    assert widget.status.text() == "Cancelled." and len(viewer.layers) == 1


def test_colour_and_bad_options(viewer, widget, counts):
    viewer.add_image(np.stack([counts] * 4, -1).astype(np.uint8), rgb=True)
    widget.detector["gain"].setText("lots")
    assert "gain must be a finite number" in press(widget, widget.denoise)
    widget.detector["gain"].clear()
    press(widget, widget.denoise)
    assert viewer.layers[-1].rgb and viewer.layers[-1].data.shape == (48, 64, 3)
    widget.axes.setText("YX")
    assert "do not fit shape" in press(widget, widget.preview)
