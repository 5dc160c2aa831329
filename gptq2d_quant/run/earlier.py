"""Going on with a run that a release with fewer settings began."""

from pathlib import Path
from typing import Any

from gptq2d_quant.run.folder import ADDED_SETTINGS, OutputFolder
from gptq2d_quant.settings.schema import QuantizeSettings


def as_begun(settings: QuantizeSettings) -> dict[str, Any]:
    """What that release did, for the settings that it lacked and the user did not give."""
    if settings.overwrite or settings.dry_run:
        return {}
    earlier = OutputFolder(Path(settings.output)).earlier_run() or ADDED_SETTINGS
    left = ADDED_SETTINGS.keys() - earlier.keys() - settings.model_fields_set
    return {key: ADDED_SETTINGS[key] for key in left}
