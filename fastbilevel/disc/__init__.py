"""A source with a size: plumes averaged over a horizontal disc. Not public."""

from fastbilevel.disc.average import disc_averaged
from fastbilevel.disc.plan import check_diameter

__all__ = ["check_diameter", "disc_averaged"]
