"""A source with a size: plumes averaged over a horizontal disc. Not public."""

from fastbilevel.disc.average import check_diameter, disc_averaged

__all__ = ["check_diameter", "disc_averaged"]
