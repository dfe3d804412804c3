"""Simulated data to try the library on. Private: use `fastbilevel.demo_data`."""
