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
    from fastbilevel.network.placement import SensorPlan as SensorPlan
    from fastbilevel.network.placement import place_sensors as place_sensors
    from fastbilevel.plots.report import plot as plot
    from fastbilevel.rates.convexity import Convexity as Convexity
    from fastbilevel.rates.convexity import convexity as convexity
    from fastbilevel.rates.convexity import derivatives as derivatives
    from fastbilevel.rates.solve import RateFit as RateFit
    from fastbilevel.rates.solve import solve_rates as solve_rates
    from fastbilevel.samples.demo import demo_data as demo_data
    from fastbilevel.search.batch import reconstruct_many as reconstruct_many
    from fastbilevel.search.plume_index import PlumeIndex as PlumeIndex
    from fastbilevel.search.rate_maps import Maps as Maps
    from fastbilevel.search.rate_maps import Status as Status
    from fastbilevel.search.reconstruct import reconstruct as reconstruct
    from fastbilevel.search.reconstruction import Reconstruction as Reconstruction
    from fastbilevel.search.solve_follower import solve_follower as solve_follower
    from fastbilevel.sources.detection import detection_limit as detection_limit
    from fastbilevel.sources.emissions import find_emissions as find_emissions
    from fastbilevel.sources.emissions import find_releases as find_releases
    from fastbilevel.sources.find import find_sources as find_sources
    from fastbilevel.sources.inventory import Emissions as Emissions
    from fastbilevel.sources.result import FoundSources as FoundSources
    from fastbilevel.sources.result import Source as Source
    from fastbilevel.sources.timeline import Release as Release
    from fastbilevel.survey.survey import Survey as Survey
    from fastbilevel.survey.survey import read_survey as read_survey
    from fastbilevel.uncertainty.influence import SensorInfluence as SensorInfluence
    from fastbilevel.uncertainty.influence import sensor_influence as sensor_influence
    from fastbilevel.uncertainty.region import plausible_region as plausible_region
    from fastbilevel.uncertainty.region_result import PlausibleRegion as PlausibleRegion

__version__ = "0.1.0"

_MODULE_OF = {
    "Convexity": "rates.convexity",
    "Emissions": "sources.inventory",
    "FoundSources": "sources.result",
    "InputError": "errors",
    "InputWarning": "errors",
    "Maps": "search.rate_maps",
    "PlausibleRegion": "uncertainty.region_result",
    "PlumeIndex": "search.plume_index",
    "Plumes": "inputs.plumes",
    "RateFit": "rates.solve",
    "Readings": "inputs.readings",
    "Reconstruction": "search.reconstruction",
    "Release": "sources.timeline",
    "SensorInfluence": "uncertainty.influence",
    "SensorPlan": "network.placement",
    "Source": "sources.result",
    "Status": "search.rate_maps",
    "Survey": "survey.survey",
    "TransportOperator": "dispersion.flow.transport",
    "adjoint_plumes": "dispersion.flow.adjoint",
    "convexity": "rates.convexity",
    "coverage": "network.coverage",
    "demo_data": "samples.demo",
    "derivatives": "rates.convexity",
    "detection_limit": "sources.detection",
    "find_emissions": "sources.emissions",
    "find_releases": "sources.emissions",
    "find_sources": "sources.find",
    "gaussian_plumes": "dispersion.terrain.gaussian",
    "open_plumes": "io.plumes.opening",
    "place_sensors": "network.placement",
    "plausible_region": "uncertainty.region",
    "plot": "plots.report",
    "read_readings": "io.tables.reading_files",
    "read_survey": "survey.survey",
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
