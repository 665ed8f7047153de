"""The `reconstruct` section."""

from dataclasses import dataclass
from typing import Literal

from msdwi.settings.base import setting

Method = Literal["irls-cs", "irls", "svs-cs", "svs", "muse", "sense", "lifted-cs", "lifted"]


@dataclass(frozen=True)
class ReconstructSettings:
    method: Method = setting("irls-cs", "The reconstruction method.")
