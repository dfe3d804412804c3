"""From a mast's samples to the wind and the turbulence of each period."""
