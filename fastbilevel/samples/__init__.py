"""Simulated data to try the library on. Private: use `fastbilevel.demo_data`.

`demo` opens the plumes that ship with the package, and `simulated` writes the demo's other cases.
"""
