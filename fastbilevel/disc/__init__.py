"""A source with a size: plumes averaged over a horizontal disc. Not public."""

from fastbilevel.disc.average import disc_averaged

__all__ = ["disc_averaged"]
