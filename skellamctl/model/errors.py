"""What users are told when something is wrong."""

import math


class SkellamError(ValueError):
    """An input or option that cannot be used. The message gives the cause and the way out."""


class SkellamWarning(UserWarning):
    """The result was computed, but may not mean what is expected."""


def check_number(
    name: str, value: object, *, above: float | None = None, at_least: float | None = None
) -> float:
    """Return `value` as a finite float within its bounds."""
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise SkellamError(f"{name} must be a finite number, not {value!r}")
    if above is not None and number <= above:
        raise SkellamError(f"{name} must be above {above:g}, not {number:g}")
    if at_least is not None and number < at_least:
        raise SkellamError(f"{name} must be at least {at_least:g}, not {number:g}")
    return number


def first_line(error: BaseException) -> str:
    """Another library's complaint, cut to fit within one line of ours."""
    text = str(error).strip().partition("\n")[0] or type(error).__name__
    return text if len(text) <= 120 else text[:117] + "..."


def missing_extra(who_needs: str, extra: str) -> SkellamError:
    return SkellamError(
        f"{who_needs} a library that is not installed; "
        f'run pip install ".[{extra}]" in the skellamctl checkout'
    )
