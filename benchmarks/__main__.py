"""``python -m benchmarks [NAME...]``: prints each benchmark as a Markdown table."""

import warnings

import click

from benchmarks import (
    cubes,
    detectors,
    earnings,
    large,
    quality,
    real,
    showcase,
    speed,
    stacks,
    stages,
    trust,
)
from benchmarks.common import Skipped

SUITES = {
    "speed": (
        speed.against_wavelets,
        speed.against_bm3d,
        speed.by_shape,
        speed.start_up,
        speed.many_files,
    ),
    "stages": (stages.stages, stages.network_against_peak),
    "earnings": (earnings.stage_by_stage,),
    "quality": (quality.simulated, quality.colour, quality.photographs),
    "peers": (quality.peers_on_one_image,),
    "real": (real.fmd, real.time_lapses),
    "stacks": (stacks.stacks_against_blurs, stacks.stacks_against_patches),
    "trust": (trust.nothing_invented, trust.own_error, trust.cameras),
    "detectors": (detectors.no_options,),
    "cubes": (cubes.simulated_cubes, cubes.real_cubes, cubes.weak_channel),
    "large": (large.scaling, large.tenfold, large.bounded_memory),
    "all-peers": (quality.peers_on_both_sets, real.real_peers),
    "picture": (showcase.readme_picture,),
}


@click.command()
@click.argument("names", nargs=-1)
def main(names: tuple[str, ...]) -> None:
    """Run suites or single benchmarks by name; by default all but all-peers and picture."""
    warnings.simplefilter("ignore")
    known = {**{each.__name__: (each,) for suite in SUITES.values() for each in suite}, **SUITES}
    for name in names or [name for name in SUITES if name not in ("all-peers", "picture")]:
        if name not in known:
            raise click.BadParameter(f"{name}: choose from {', '.join(known)}")
        for benchmark in known[name]:
            try:
                benchmark()
            except (Skipped, ImportError) as reason:
                click.echo(f"\nSkipped {benchmark.__name__}: {reason}")


if __name__ == "__main__":
    main()
