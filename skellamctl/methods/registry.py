"""Every method by name. It feeds ``--method``, the help and the tests, and imports no maths."""

import difflib
import importlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING

from skellamctl.model.errors import SkellamError

if TYPE_CHECKING:
    from skellamctl.methods.cube import Cube
    from skellamctl.methods.interface import Fitted, Sample, Settings

TRANSFORMS = ("undecimated", "decimated", "filterbank")
_UNDECIMATED, _WAVELETS = TRANSFORMS[:1], TRANSFORMS[:2]
_MOST_LEVELS = {1: 16, 2: 8, 3: 5, 4: 5}  # By dimensions: the margin doubles with each level.
_MOST_FILTERBANK_BANDS = 1024


@dataclass(frozen=True)
class Method:
    """A method and its abilities. Nothing else goes by a method's name or heading."""

    name: str
    module: str  # Holds ``fit(name, sample, settings)``, and perhaps `widest_field`.
    summary: str
    heading: str  # In the help.
    source: str  # To cite.
    transforms: tuple[str, ...] = _UNDECIMATED
    dimensions: tuple[int, ...] = (1, 2, 3)
    checked: bool = False  # Its estimate goes through the Skellam check.
    keeps_flux: bool = True
    takes_levels: bool = True
    takes_prior: bool = False
    chooses_axes: bool = False  # May pool along a further axis, where that pays.
    shares_channels: bool = False  # Along C; and along E, by its module's `fit_cubes`.
    fit_per_plane: bool = True  # Or one for each channel.
    fit_runs_it: bool = False  # Its fit tries it on the sample, so that must be small.
    # Every release gives the same numbers, so it takes a stated detector's pixels as they are.
    frozen: bool = False
    patch_side: int = 128  # Of the patches on which it is fitted and its risk is found.

    @property
    def _module(self) -> ModuleType:
        return importlib.import_module(f"skellamctl.methods.{self.module}")

    def widest_halo(self, settings: "Settings") -> tuple[int, ...]:
        """Per axis, a bound on what any fit reads beyond a tile, for planning ahead of the fit."""
        if hasattr(self._module, "widest_field"):
            return self._module.widest_field(settings).farthest
        return (2 ** (settings.haar.levels + 1),) * len(settings.shape)

    def fit(self, sample: "Sample", settings: "Settings") -> "Fitted":
        return self._module.fit(self.name, sample, settings)

    def fit_cubes(self, cubes: "Sequence[Cube]", settings: "Settings") -> "Fitted":
        return self._module.fit_cubes(cubes, settings)

    def check_options(self, levels: int | None, prior: object, transform: str) -> None:
        if transform not in self.transforms:
            raise SkellamError(
                f"method {self.name} has no transform {transform!r}; "
                f"choose {' or '.join(self.transforms)}"
            )
        if prior is not None and not self.takes_prior:
            raise SkellamError(f"method {self.name} takes no prior; leave it out, or use method sb")
        if levels is not None and not self.takes_levels:
            raise SkellamError(f"method {self.name} has a fixed depth; leave out the levels")
        if levels is not None and (not hasattr(levels, "__index__") or levels < 1):
            raise SkellamError(f"levels must be a whole number from 1 up, not {levels!r}")

    def check_dimensions(self, ndim: int, levels: int | None, transform: str) -> None:
        if ndim not in self.dimensions:
            raise SkellamError(
                f"method {self.name} cannot smooth along {ndim} of the axes, only "
                f"{' or '.join(map(str, self.dimensions))}; change --along or the method"
            )
        most = _MOST_LEVELS[ndim]
        if transform == "filterbank":
            most = min(most, int(math.log2(_MOST_FILTERBANK_BANDS)) // ndim)
        if levels is not None and levels > most:
            raise SkellamError(
                f"the {transform} transform has at most {most} levels in {ndim}-D; "
                f"lower --levels from {levels}"
            )


_PAPER = "Hirakawa and Wolfe, arXiv:0905.3217"
_ours = partial(
    Method,
    heading="Beyond the paper",
    source=_PAPER,
    checked=True,
    fit_per_plane=False,
    fit_runs_it=True,
    shares_channels=True,
    dimensions=(1, 2, 3, 4),
    patch_side=256,
)
_published = partial(Method, transforms=TRANSFORMS, frozen=True)
_paper = partial(_published, heading="The paper's Skellam estimators", source=_PAPER)
_rival = partial(_published, heading="The paper's rivals")
_ANSCOMBE = "Anscombe 1948, Biometrika 35, 246"
_FISZ = "Fryzlewicz and Nason 2004, J. Comput. Graph. Stat. 13, 621"
_SURE = "Donoho and Johnstone 1995, J. Am. Stat. Assoc. 90, 1200"
_UNIVERSAL = "Donoho and Johnstone 1994, Biometrika 81, 425"
_CORRECTED = "Kolaczyk 1999, Statistica Sinica 9, 119"
_METHODS = (
    _ours("auto", "auto", "chooses the best for each image (default)", chooses_axes=True),
    _ours("context", "context.fitting", "training-free, with neighbours and repeats"),
    _ours(
        "learned",
        "network.learned",
        "a small network supplies the prior",
        dimensions=(2,),
        takes_levels=False,
    ),
    _paper("ss", "paper.skellam_shrink", "SkellamShrink soft threshold"),
    _paper("sh", "paper.skellam_shrink", "its hybrid with an adjusted threshold"),
    _paper("hf", "paper.skellam_shrink", "Haar-Fisz threshold with the exact risk"),
    _paper("sb", "paper.skellam_bayes", "exact posterior mean; see --prior", takes_prior=True),
    _paper("sbg", "paper.skellam_bayes", "linear rule for a Gaussian prior"),
    _paper("sbl", "paper.skellam_bayes", "piecewise-linear rule for a Laplace prior"),
    _paper("sbt", "paper.skellam_bayes", "soft threshold for a Laplace prior"),
    _rival(
        "anscombe-sure",
        "rivals.anscombe",
        "Anscombe with SureShrink",
        source=f"{_ANSCOMBE}; {_SURE}",
        keeps_flux=False,
    ),
    _rival("fisz-sure", "rivals.fisz", "Haar-Fisz with SureShrink", source=f"{_FISZ}; {_SURE}"),
    _rival(
        "fisz-gsm",
        "rivals.fisz",
        "Haar-Fisz with a Gaussian scale mixture",
        source=f"{_FISZ}; Portilla et al. 2003, IEEE Trans. Image Process. 12, 1338",
        transforms=_UNDECIMATED,
    ),
    _rival(
        "auh",
        "rivals.anscombe",
        "Anscombe, universal hard threshold",
        source=f"{_ANSCOMBE}; {_UNIVERSAL}",
        keeps_flux=False,
    ),
    _rival(
        "aus",
        "rivals.anscombe",
        "Anscombe, universal soft threshold",
        source=f"{_ANSCOMBE}; {_UNIVERSAL}",
        keeps_flux=False,
    ),
    _rival("ch", "rivals.corrected", "corrected hard threshold", source=_CORRECTED),
    _rival("cs", "rivals.corrected", "corrected soft threshold", source=_CORRECTED),
    _rival(
        "kolaczyk",
        "rivals.multiscale",
        "Kolaczyk's multiscale model",
        source="Kolaczyk 1999, J. Am. Stat. Assoc. 94, 920",
        transforms=_WAVELETS,
    ),
    _rival(
        "tn",
        "rivals.multiscale",
        "Timmermann and Nowak's multiscale model",
        source="Timmermann and Nowak 1999, IEEE Trans. Inf. Theory 45, 846",
        transforms=_WAVELETS,
    ),
)
METHODS = {method.name: method for method in _METHODS}


def find_method(name: str) -> Method:
    if name in METHODS:
        return METHODS[name]
    close = difflib.get_close_matches(str(name).lower(), METHODS, n=1, cutoff=0.5)
    hint = f"did you mean {close[0]!r}? The methods are" if close else "choose from"
    raise SkellamError(f"there is no method {name!r}; {hint} {', '.join(METHODS)}")


def prior_exponent(prior: str | float | None) -> float:
    """The generalised Gaussian exponent that `prior` names."""
    try:
        exponent = float({None: 1, "laplace": 1, "gaussian": 2}.get(prior, prior))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        exponent = math.nan
    if not 0.3 <= exponent <= 4:
        raise SkellamError(
            f"the prior must be laplace, gaussian or an exponent from 0.3 to 4, not {prior!r}"
        )
    return exponent
