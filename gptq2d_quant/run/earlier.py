"""Going on with a run that a release with other defaults began."""

from pathlib import Path

from gptq2d_quant.run.folder import ADDED_SETTINGS, OutputFolder
from gptq2d_quant.settings.schema import PRESETS, QuantizeSettings


def as_begun(settings: QuantizeSettings) -> QuantizeSettings:
    """What the user left to a default or a preset stays as that release had it."""
    if settings.overwrite or settings.dry_run:
        return settings
    earlier = OutputFolder(Path(settings.output)).earlier_run()
    if earlier is None or earlier.keys() >= ADDED_SETTINGS.keys():
        return settings
    preset = PRESETS[settings.preset]
    left = ADDED_SETTINGS.keys() - earlier.keys() - settings.model_fields_set
    left |= {key for key, value in preset.items() if getattr(settings, key) == value}
    return settings.model_copy(update={key: (ADDED_SETTINGS | earlier)[key] for key in left})
