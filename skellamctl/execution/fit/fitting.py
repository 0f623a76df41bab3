"""The fit step: fit the method along each choice of axes, and keep the best."""

import math
from dataclasses import replace
from functools import partial

from skellamctl.execution.config import Config
from skellamctl.execution.fit import axes, cubes
from skellamctl.execution.fit.plan import Plan
from skellamctl.execution.input.acquisition import Acquisition
from skellamctl.execution.input.observing import observe
from skellamctl.methods import mosaic
from skellamctl.methods.interface import Fitted, Settings
from skellamctl.methods.registry import find_method, prior_exponent
from skellamctl.model.image import Window
from skellamctl.noise.measuring.fitting import NoiseFit
from skellamctl.runtime.devices import CPU
from skellamctl.runtime.threads import parallel_map
from skellamctl.runtime.tiling import extent_of
from skellamctl.runtime.workspace import Workspace

_PLANEWISE_PIXELS = 2**27  # Beyond this, a fit for each plane would mean reading the image twice.
_HELD_PIXELS = 2**20
_THINNEST = 192  # Stages mirror a thinner image out to about this.


def _fit(
    data: Acquisition, options: Config, plan: Plan, workspace: Workspace, region: Window
) -> Fitted:
    workspace.checkpoint()
    layout = data.layout
    settings = Settings(
        tuple(layout.photons[axis].stop for axis in plan.along),
        options.levels,
        prior_exponent(options.prior),
        options.transform,
        exposure_map=data.exposure is not None,
        colour=plan.along[0] == layout.colour_axis,
        axes=layout.names(plan.along),
    )
    if axes.is_cube(layout, options, plan.along):
        return cubes.fit_cubes(data, plan, region, settings, workspace)
    sample = plan.sample(data, region)
    settings = replace(settings, correlation=sample[0].observation.correlation)
    if data.flaws.mosaic:
        return mosaic.fit(
            plan.method.fit, sample, settings, data.flaws.mosaic, not plan.method.frozen
        )
    is_plane = len(plan.along) == 2 and math.prod(extent_of(region)) == math.prod(settings.shape)
    held = math.prod(layout.shape) * max(_THINNEST / min(settings.shape), 1)
    if plan.method.fit_runs_it and is_plane and held <= _HELD_PIXELS:
        settings = replace(settings, whole=observe(data, plan.models, plan.along, region)[0])
    return plan.method.fit(sample, settings)


def _fitted(data: Acquisition, options: Config, plan: Plan, workspace: Workspace) -> Plan:
    layout = data.layout
    planewise = plan.method.fit_per_plane and math.prod(layout.shape) <= _PLANEWISE_PIXELS
    fixed = tuple(a for a in layout.others(plan.along) if planewise or a in layout.channel_axes)
    fit = partial(_fit, data, options, plan, workspace)
    regions = list(layout.regions(fixed))
    keys = [tuple(region[axis].start for axis in fixed) for region in regions]
    return replace(plan, fixed=fixed, fits=dict(zip(keys, parallel_map(fit, regions), strict=True)))


def make_plan(
    data: Acquisition, options: Config, noise_fits: list[NoiseFit], workspace: Workspace
) -> Plan:
    choices, method = (
        axes.smoothing_choices(data.layout, options, bool(data.flaws.mosaic)),
        find_method(options.method),
    )
    apart = Plan(method, choices[0], noise_fits, device=options.device or CPU)
    if axes.is_cube(data.layout, options, choices[-1]):
        cube = _fitted(data, options, replace(apart, along=choices.pop()), workspace)
        fit_alone = partial(_fit, data, options, apart, workspace)
        if not choices or cubes.pooling_pays(data, cube, fit_alone, workspace):
            return cube
    along = axes.choose(data, choices, apart)
    return _fitted(data, options, replace(apart, along=along), workspace)
