"""Exact, fast source reconstruction from sensor readings and adjoint plumes.

The names in `__all__` are the public interface; the submodules are not. Each loads on first use,
so that importing the package does not import Numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fastbilevel.dispersion.flow.adjoint import adjoint_plumes as adjoint_plumes
    from fastbilevel.dispersion.flow.transport import TransportOperator as TransportOperator
    from fastbilevel.dispersion.terrain.gaussian import gaussian_plumes as gaussian_plumes
    from fastbilevel.dispersion.terrain.surface_layer import (
        surface_layer_plumes as surface_layer_plumes,
    )
    from fastbilevel.errors import InputError as InputError
    from fastbilevel.errors import InputWarning as InputWarning
    from fastbilevel.inputs.plumes import Plumes as Plumes
    from fastbilevel.inputs.readings import Readings as Readings
    from fastbilevel.io.output.plume_output import save_plumes as save_plumes
    from fastbilevel.io.plumes.opening import open_plumes as open_plumes
    from fastbilevel.io.tables.reading_files import read_readings as read_readings
    from fastbilevel.network.coverage import coverage as coverage
    from fastbilevel.plots.report import plot as plot
    from fastbilevel.rates.convexity import convexity as convexity
    from fastbilevel.rates.derivatives import derivatives as derivatives
    from fastbilevel.rates.solve import solve_rates as solve_rates
    from fastbilevel.search.batch import reconstruct_many as reconstruct_many
    from fastbilevel.search.plume_index import PlumeIndex as PlumeIndex
    from fastbilevel.search.rate_maps import Status as Status
    from fastbilevel.search.reconstruct import reconstruct as reconstruct
    from fastbilevel.search.solve_follower import solve_follower as solve_follower
    from fastbilevel.uncertainty.influence import sensor_influence as sensor_influence
    from fastbilevel.uncertainty.region import plausible_region as plausible_region

__version__ = "0.1.0"

_MODULE_OF = {
    "InputError": "errors",
    "InputWarning": "errors",
    "PlumeIndex": "search.plume_index",
    "Plumes": "inputs.plumes",
    "Readings": "inputs.readings",
    "Status": "search.rate_maps",
    "TransportOperator": "dispersion.flow.transport",
    "adjoint_plumes": "dispersion.flow.adjoint",
    "convexity": "rates.convexity",
    "coverage": "network.coverage",
    "derivatives": "rates.derivatives",
    "gaussian_plumes": "dispersion.terrain.gaussian",
    "open_plumes": "io.plumes.opening",
    "plausible_region": "uncertainty.region",
    "plot": "plots.report",
    "read_readings": "io.tables.reading_files",
    "reconstruct": "search.reconstruct",
    "reconstruct_many": "search.batch",
    "save_plumes": "io.output.plume_output",
    "sensor_influence": "uncertainty.influence",
    "solve_follower": "search.solve_follower",
    "solve_rates": "rates.solve",
    "surface_layer_plumes": "dispersion.terrain.surface_layer",
}
__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
