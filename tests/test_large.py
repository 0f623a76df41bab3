"""Tiles, threads and clusters all give the one-pass result."""

import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import dask.array as da
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info

from skellamctl import denoise, denoise_with_report
from skellamctl.execution.apply.schedule import schedule
from skellamctl.execution.apply.tiler import Tiler
from skellamctl.execution.config import Config
from skellamctl.execution.estimation import Estimation
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input.acquisition import Acquisition, Overlay
from skellamctl.io.raw import RawArray
from skellamctl.methods import blocks
from skellamctl.methods.interface import Fitted, OnEvenCounts, Patch, Settings
from skellamctl.methods.network import running as network
from skellamctl.methods.plane.counts import Counts
from skellamctl.methods.registry import METHODS
from skellamctl.model.image import whole
from skellamctl.model.layout import Layout
from skellamctl.noise.observation import Observation
from skellamctl.runtime import cgroups, threads
from skellamctl.runtime.tiling import ReceptiveField, extent_of, windows
from skellamctl.runtime.workspace import Workspace

pytestmark = pytest.mark.filterwarnings("ignore::skellamctl.SkellamWarning")


@pytest.fixture
def small_blocks(monkeypatch):
    """Of 384x384 pixels, or 768 along a strip."""
    monkeypatch.setattr(blocks, "BLOCK_SIDE", 384)


def scene_of(shape, level=8):
    rng = np.random.default_rng(0)
    waves = sum(
        np.sin(index / period)
        for index, period in zip(np.indices(shape)[::-1], (5, 9, 30), strict=False)
    )
    return rng.poisson(level * (1 + 0.3 * waves)).astype(np.uint16)


def assert_same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=2e-6 * np.nanmax(expected))


def check_tiles(counts, size, uncertainty=False, exposure=None, **options):
    scene = Acquisition(counts, Layout.of(counts.shape, "ZYX"[-counts.ndim :]))
    scene = replace(scene, exposure=Overlay.on(scene.layout, exposure, "exposure"))
    estimation = Estimation.fit(scene, Config(**options), 10**10)
    plan = estimation.plan
    tiler = Tiler(scene, plan, 10**10, estimation.estimate_risk(maps=True) if uncertainty else None)
    at_once, tiled = np.empty((2, *counts.shape), np.float32)
    tiler.store(at_once)
    tiles = windows(whole(counts.shape), size)
    assert any(
        tiler.receptive_field.around(tile, counts.shape) != whole(counts.shape) for tile in tiles
    )
    for tile in tiles:
        tiler.store(tiled, tile)
    assert_same(tiled, at_once)
    shape = tuple(counts.shape[axis] for axis in plan.along)
    bounds = plan.method.widest_halo(Settings(shape, options.get("levels")))
    own = next(iter(plan.fits.values())).receptive_field
    assert all(r + g - 1 <= bound for r, g, bound in zip(own.halo, own.grid, bounds, strict=True))
    return tiled, at_once


@pytest.mark.parametrize(
    ("name", "transform"), [(n, t) for n, m in METHODS.items() for t in m.transforms]
)
def test_tiles_equal_one_pass(name, transform, small_blocks):
    ours = METHODS[name].fit_runs_it
    check_tiles(
        scene_of((30, 801) if ours else (45, 131)),
        (30, 435) if ours else (23, 37),
        method=name,
        transform=transform,
    )


@pytest.mark.parametrize("level", [0.05, 20])
def test_blocks_leave_no_seam(level, moon, rng, monkeypatch):
    light = level * np.tile(moon[:64] / moon.mean(), 8)[:, :800]
    counts = rng.poisson(light)
    at_once = denoise(counts, gain=1)
    monkeypatch.setattr(blocks, "BLOCK_SIDE", 384)
    cut = denoise(counts, gain=1)
    first, _ = blocks.of_plane(light.shape).tiles(whole(light.shape), light.shape, light.shape)
    steps = np.square(np.diff(cut)).mean(0)[first[1].stop - 9 :][:17]
    assert steps[8] < 2 * np.delete(steps, 8).max()
    assert np.square(cut - at_once).mean() < 0.02 * np.square(at_once - light).mean()
    assert cut.sum() == pytest.approx(counts.sum(), rel=1e-3)


@given(st.integers(1, 30_000), st.integers(1, 30_000), st.integers(1, 40))
def test_blocks_are_small_and_cover_a_plane_once(rows, columns, channels):
    shape = rows, columns
    lattice = blocks.of_plane(shape, channels)
    tiles = lattice.tiles(whole(shape), shape, shape)
    assert sum(np.prod(extent_of(tile)) for tile in tiles) == rows * columns
    for tile in tiles[0], tiles[len(tiles) // 2], tiles[-1]:
        block = lattice.around(tile, shape)
        assert np.prod(extent_of(block)) < 1.2 * blocks.BLOCK_SIDE**2
        assert np.less_equal(lattice.farthest, blocks.of_plane(shape).farthest).all()
        for own, outer, extent in zip(tile, block, shape, strict=True):
            assert own.start - outer.start == (64 if own.start else 0)
            assert outer.stop - own.stop == (64 if own.stop < extent else 0)


def test_the_networks_own_tiles_change_no_byte():
    image = Counts(scene_of((32, 1101)).astype(np.float32))
    at_once, tiled = (network.estimate(image, Workspace(n)).rate for n in (10**6, 32 * 800))
    assert at_once.tobytes() == tiled.tobytes()


@pytest.mark.parametrize("method", ["auto", "context"])
@pytest.mark.parametrize("shape", [(3163, 3163), (16_384, 16_384), (3, 4100, 6000)])
def test_a_large_dark_plane_fits_in_little_memory(method, shape, rng):
    counts = rng.poisson(0.01, (3, 48, 48)[-len(shape) :]).astype(np.float32)
    settings = Settings(shape, axes="CYX"[-len(shape) :])
    fitted = METHODS[method].fit([Patch(Observation(counts))], settings)
    data = Acquisition(np.broadcast_to(np.uint16(1), shape), Layout.of(shape, settings.axes))
    plan = Plan(METHODS[method], tuple(range(len(shape))), [], (), {(): fitted})
    tile = schedule(data, plan, 500 * 10**6, False, shape, None).tile
    assert fitted.receptive_field.pixels_held(tile, shape) < 1.4 * np.prod(
        [*shape[:-2], *tile[-2:]]
    )
    assert np.less_equal(
        fitted.receptive_field.farthest, METHODS[method].widest_halo(settings)
    ).all()


@pytest.mark.parametrize(
    ("method", "shape", "size"),
    [
        ("sh", (31, 33, 35), (9, 20, 11)),
        ("auto", (261, 17, 19), (87, 17, 19)),
        ("context", (40_001,), (9999,)),
    ],
)
def test_tiles_in_other_dimensions(method, shape, size):
    check_tiles(scene_of(shape), size, method=method, along="ZYX"[-len(shape) :])


@pytest.mark.parametrize("options", [{"along": "CYX"}, {"cfa": "RGGB"}, {"despike": True}])
def test_a_crop_across_blocks_is_that_of_the_whole(options, small_blocks):
    counts = scene_of((2, 24, 801) if "along" in options else (24, 801))
    counts[..., ::7, 380::43] = 900
    options = {"axes": "CYX"[-counts.ndim :], "gain": 1, **options}
    crop = np.s_[..., 4:20, 440:460]
    part = denoise(counts, crop="4:20,440:460", **options)
    assert part.tobytes() == denoise(counts, **options)[crop].tobytes()


def test_tiles_with_gaps_and_of_uncertainty():
    counts = scene_of((90, 211)).astype(float)
    counts[20:26], counts[50:80, 100:180] = np.nan, np.nan
    check_tiles(counts, (45, 53), method="sh")
    exposure = np.linspace(0.1, 1, 211) * np.ones((90, 1))
    check_tiles(counts, (45, 53), exposure=exposure, method="sh", gain=1, offset=0, read_noise=2)
    check_tiles(counts, (45, 53), uncertainty=True, method="sh")


@pytest.mark.parametrize("method", ["auto", "sb"])
def test_threads_change_no_byte(method):
    counts = scene_of((301, 501))
    one, three = (denoise_with_report(counts, method=method, jobs=jobs) for jobs in (1, 3))
    assert one.image.tobytes() == three.image.tobytes()


def test_threads_do_not_multiply():
    def leaf(_):
        return threading.active_count()

    before = threading.active_count()
    with threads.thread_limit(2):
        seen = threads.parallel_map(lambda _: threads.parallel_map(leaf, range(8)), range(8))
    assert np.max(seen) <= before + 2


def test_control_group_limits_are_minded(tmp_path):
    for name, limit in (("job", "1000"), ("job/step", "max")):
        (tmp_path / name).mkdir()
        (tmp_path / name / "memory.max").write_text(limit)
        (tmp_path / name / "memory.stat").write_text("anon 300\nfile 650\n")
    (tmp_path / "self").write_text("0::/job/step\n")
    assert list(cgroups.memory_headroom(tmp_path, tmp_path / "self")) == [700]


@pytest.mark.parametrize(
    ("group", "files", "cores"),
    [
        ("0::/job", {"job/cpu.max": "150000 100000", "cpu.max": "max 100000"}, (2,)),
        ("0::/job", {"job/cpu.max": "max 100000"}, ()),
        (
            "3:cpu,io:/",
            {"cpu,io/cpu.cfs_quota_us": "50000", "cpu,io/cpu.cfs_period_us": "100000"},
            (1,),
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, ()),
    ],
)
def test_processor_quotas_are_minded(group, files, cores, tmp_path, monkeypatch):
    for name, text in {**files, "self": group}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cgroups.cpu_quotas(tmp_path, tmp_path / "self") == cores
    monkeypatch.setattr(cgroups, "cpu_quotas", lambda: (1,))
    assert threads.core_count() == 1


@pytest.mark.parametrize("method", ["auto", "sh"])
@pytest.mark.parametrize("shape", [(2, 9000), (5000, 3)])
def test_thin_images_keep_to_the_memory_allowed(method, shape):
    counts = scene_of(shape)
    denoise(counts[..., :40, :40], method=method)  # Compiling is not working memory.
    tracemalloc.start()
    try:
        denoise(counts, method=method, max_memory="100MB")
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@given(st.data())
def test_raw_windows(tmp_path_factory, data):
    shape = tuple(data.draw(st.lists(st.integers(1, 5), min_size=1, max_size=4)))
    starts = [data.draw(st.integers(0, extent - 1)) for extent in shape]
    window = tuple(
        slice(a, data.draw(st.integers(a + 1, n))) for a, n in zip(starts, shape, strict=True)
    )
    values, path = (
        np.arange(np.prod(shape), dtype=">i2").reshape(shape),
        tmp_path_factory.getbasetemp() / "raw",
    )
    path.write_bytes(b"head" + values.tobytes())
    raw = RawArray(path, 4, shape, values.dtype)
    np.testing.assert_array_equal(raw[window], values[window])
    raw[window] = values[window] = -values[window]
    assert path.read_bytes() == b"head" + values.tobytes()


WINDOWED = {
    "a.tif": (tifffile.imwrite, tifffile.imread),
    "tiled.tif": (
        lambda p, a: tifffile.imwrite(p, a, tile=(64, 64), compression="zlib"),
        tifffile.imread,
    ),
    "a.fits": (fits.writeto, fits.getdata),
    "a.fits.fz": (lambda p, a: fits.CompImageHDU(a).writeto(p), None),
    "a.npy": (np.save, np.load),
    "a.mrc": (mrcfile.write, mrcfile.read),
    "a.zarr": (
        lambda p, a: zarr.create_array(p, data=a, chunks=(100, 100)),
        lambda p: zarr.open(p)[...],
    ),
}


@pytest.mark.parametrize("name", WINDOWED)
def test_files_go_by_windows(name, cli):
    counts, (write, read) = scene_of((701, 803)), WINDOWED[name]
    write(name, counts)
    output = f"out_{name}" if read else "out.fits"
    cli(f"denoise -m sh {name} -o {output} --max-memory 3MB")
    assert_same((read or fits.getdata)(output), denoise(counts, method="sh"))
    cli(f"denoise -m sh {name} -o same_{output} --max-memory 3MB --dtype same")
    np.testing.assert_array_equal(
        (read or fits.getdata)(f"same_{output}"), np.rint((read or fits.getdata)(output))
    )


def test_what_cannot_fit_says_how_much_it_needs(cli):
    np.save("a.npy", scene_of((701, 803)))
    for line in ("-m sh -o a.png", "-m learned"):
        error = cli(f"denoise a.npy {line} --max-memory 3MB", check=False)
        assert error.refused("of memory", "--max-memory")
        assert ("choose method sh" in error.err) == (line == "-m learned")
        cli(f"denoise a.npy {line} --max-memory", error.err.split(" of memory")[0].split()[-1])


def test_simulate_and_score_go_by_windows(cli):
    np.save("a.npy", scene_of((1500, 1501)))
    small, large = (
        cli(f"simulate a.npy --snr 5 -o {size}.npy --json --max-memory", size).result
        for size in ("9MB", "2GB")
    )
    assert Path("9MB.npy").read_bytes() == Path("2GB.npy").read_bytes()
    assert small["snr_db"] == large["snr_db"] == pytest.approx(5, abs=0.02)


def test_processes_equal_one_job(cli):
    Path("in").mkdir()
    for number in range(20):
        np.save(f"in/{number}.npy", scene_of((30, 40), number + 1))
    for jobs in (1, 2):
        assert len(cli(f"denoise in -m sh -o {jobs}/ --json -j {jobs}").results) == 20
    assert all(
        path.read_bytes() == Path("2", path.name).read_bytes() for path in Path("1").iterdir()
    )


@pytest.mark.parametrize(
    ("method", "shape", "chunks"),
    [("sh", (3, 301, 260), (1, 64, 100)), ("auto", (5, 40, 50), (2, 20, 50))],
)
def test_dask_in_lazy_dask_out(method, shape, chunks):
    counts, reads = scene_of(shape), []
    source = da.from_array(counts, chunks).map_blocks(
        lambda b: reads.append(b.size) or b, meta=counts[:0]
    )
    lazy = denoise(source, method=method)
    assert isinstance(lazy, da.Array) and lazy.chunks == source.chunks and not reads
    assert_same(lazy.compute(), denoise(counts, method=method))


@pytest.fixture
def cluster():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def test_a_movie_has_one_result_from_tiles_threads_and_a_cluster(cli, cluster, monkeypatch):
    monkeypatch.setattr(blocks, "_LONGEST", 64)  # Two blocks in time, and two across.
    monkeypatch.setattr(blocks, "_WIDEST", 128)
    scene = 3 * scene_of((12, 204), 100) / 100
    counts = np.random.default_rng(1).poisson([scene[:, t : t + 136] for t in range(68)])
    with threads.thread_limit(1):
        expected = denoise(counts, axes="TYX", gain=1)
    with threads.thread_limit(3):
        assert_same(denoise(counts, axes="TYX", gain=1), expected)
    zarr.create_array("a.zarr", data=counts, chunks=(40, 12, 90), dimension_names=["t", "y", "x"])
    done = cli(f"denoise a.zarr --gain 1 --scheduler {cluster.scheduler.address} --json").result
    assert done["along"] == "TYX" and done["motion"]["speed"] > 0.5
    assert_same(zarr.open("a_denoised.zarr")[...], expected)


def kill_a_worker_once(client, begun):
    """Kill a worker as soon as output starts to appear. The event is set if that happened."""
    import os
    import signal

    pid, killed, over = (
        next(iter(client.run(os.getpid).values())),
        threading.Event(),
        threading.Event(),
    )

    def watch():
        while not over.wait(0.005):
            if begun():
                os.kill(pid, signal.SIGKILL)
                return killed.set()

    threading.Thread(target=watch, daemon=True).start()
    return killed, over


def test_a_cluster_does_files_chunks_and_arrays_and_survives_losing_workers(cli, cluster):
    address, counts = cluster.scheduler.address, scene_of((37, 301, 403))
    expected = denoise(counts, method="fisz-sure")
    Path("in").mkdir()
    for number, plane in enumerate(counts):
        np.save(f"in/{number:02}.npy", plane)
    killed, over = kill_a_worker_once(cluster, lambda: any(Path("out").glob("*.npy")))
    cli(f"denoise in -o out -m fisz-sure --scheduler {address}")
    over.set()
    assert killed.is_set()
    assert_same([np.load(path) for path in sorted(Path("out").glob("*.npy"))], expected)

    cluster.wait_for_workers(2)
    zarr.create_array("a.zarr", data=counts, chunks=(8, 128, 128), dimension_names=["z", "y", "x"])
    killed, over = kill_a_worker_once(cluster, lambda: any(Path().glob(".*.partial/c")))
    done = cli(
        f"denoise a.zarr -m fisz-sure --along ZYX --levels 2 --scheduler {address} --json"
    ).result
    over.set()
    assert killed.is_set() and done["flux_ratio"] == pytest.approx(1)
    volume = denoise(counts, method="fisz-sure", levels=2, axes="ZYX", along="ZYX")
    assert_same(zarr.open("a_denoised.zarr")[...], volume)

    with cluster.as_current():
        held = cluster.persist(da.from_array(counts[:2], (1, 150, 150)) + 0)
        assert_same(cluster.compute(denoise(held, method="fisz-sure")).result(), expected[:2])


@pytest.mark.parametrize(
    ("shape", "axes", "chunks"),
    [
        ((512, 768, 3), "YXC", None),
        ((3, 2048, 2048), "TYX", None),
        ((64, 512, 512), "ZYX", (32, 128, 128)),
    ],
)
def test_planes_that_fit_are_not_cut_into_halos(shape, axes, chunks):
    scene = Acquisition(np.broadcast_to(np.uint8(0), shape), Layout.of(shape, axes))
    sizes = []
    wide = Fitted(
        OnEvenCounts(lambda counts: sizes.append(counts.size) or counts),
        ReceptiveField.uniform(2, 283),
        3,
        40,
    )
    plan = Estimation.fit(scene, Config("sh"), 10**10).plan
    plan = replace(plan, fits=dict.fromkeys(plan.fits, wide))
    Tiler(scene, plan, 10**10).store(
        zarr.zeros(shape, chunks=chunks) if chunks else np.empty(shape)
    )
    assert sum(sizes) == np.prod(shape)


def test_a_files_images_share_the_allowance_for_outputs(cli, counts, monkeypatch):
    from skellamctl.jobs import loading

    with tifffile.TiffWriter("a.ome.tif") as file:
        for shift in range(3):
            file.write(np.roll(counts, shift))
    cli("denoise -m sh a.ome.tif -o held.ome.tif")
    held, save = [], loading.save

    def note(path, images):
        held.extend(isinstance(image.pixels, np.ndarray) for image in images)
        return save(path, images)

    monkeypatch.setattr(loading, "save", note)
    monkeypatch.setattr(loading, "_HELD_BYTES", 2 * 4 * counts.size)  # Room for two of three.
    cli("denoise -m sh a.ome.tif -o b.ome.tif")
    assert held == [False] * 3
    for n in range(3):
        np.testing.assert_array_equal(
            *(tifffile.imread(f"{name}.ome.tif", series=n) for name in ("b", "held"))
        )


def test_sh_is_not_offered_as_the_way_out_of_sh(counts):
    with pytest.raises(ValueError, match=r"method sh needs .* or lower --levels"):
        denoise(counts, method="sh", max_memory=1000)


def test_the_network_and_its_errors_go_by_tiles_under_an_exposure_map(small_blocks):
    exposure = (0.6 + 0.4 * np.sin(np.arange(801) / 40)) * np.ones((33, 1))
    counts = np.random.default_rng(0).poisson(8 * exposure)
    counts[16, 360::40] = 9000
    for uncertainty in (False, True):
        check_tiles(counts, (33, 367), uncertainty, exposure, method="learned")


def test_blas_is_serial_whichever_thread_starts_a_job():
    def blas_threads_in_a_job():
        with threads.thread_limit(1):
            return {
                each["num_threads"] for each in threadpool_info() if "numpy" in each["filepath"]
            }

    with ThreadPoolExecutor(1) as other:
        found = [blas_threads_in_a_job(), other.submit(blas_threads_in_a_job).result()]
        found.append(blas_threads_in_a_job())
    assert set().union(*found) <= {1}
