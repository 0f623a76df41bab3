"""Every step but the estimator itself that changed a run's pixels, in words for a referee."""

from skellamctl.execution.config import Config
from skellamctl.execution.input.acquisition import Acquisition


def steps(config: Config, data: Acquisition, checked: bool) -> list[str]:
    """Whole sentences, in the order of the work. `data` is as the noise's measurement left it."""
    left_out = data.mask or data.bad or data.flagged or data.defects
    taken = {
        "The pattern of a dark frame was subtracted.": data.dark,
        "Each pixel was corrected by its own calibration.": config.detector.maps,
        "Pixels that were masked or flagged as bad were left out.": left_out,
        "Pixels that only mark gaps in the data were left out.": data.flaws.markers.were_seen,
        "Saturated pixels were left unchanged.": data.flaws.saturated_from is not None,
        "Values that the detector cut off below were corrected downwards.": data.clipped,
        "Stripes, as offsets of whole rows and columns, were removed.": config.destripe,
        "Hot pixels and cosmic rays were replaced by estimates.": config.despike,
        "Pixels with more read noise were given less weight.": data.read_variance,
        "The image was treated as a colour mosaic.": data.flaws.mosaic,
        "Where the noise was measured to be stronger, pixels had less weight.": data.flaws.uneven,
        "Counts were weighted by an exposure map; results are per unit exposure.": data.exposure,
        "A given background model was held fixed, and the result includes it.": data.background,
        "The estimate was tested against the raw counts, and significant features that it lacked "
        "were restored. Ringing beside bright sources was bounded, and flux was matched to the "
        "counts.": checked,
        "Missing pixels were filled with estimates.": config.fill,
        f"{100 * config.strength:g}% of the estimated noise was removed.": config.strength != 1,
    }
    return [sentence for sentence, done in taken.items() if done]
