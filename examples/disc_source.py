"""Fit a simulated release between four cubes as a point, and as the disc that it is."""

from matplotlib.figure import Figure

import fastbilevel as fb

plumes = fb.open_plumes("data/array/moditic_like.nc")
readings = fb.read_readings("data/array/readings_S3.csv")

figure = Figure(figsize=(11, 3.6), layout="constrained")
shapes = {"a point": None, "a disc 0.1 m across": 0.1}
for axes, (shape, diameter) in zip(figure.subplots(1, 2), shapes.items(), strict=True):
    best = fb.reconstruct(plumes, readings, ground=True, source_diameter=diameter)
    fb.plot(best, source={"x": -0.11, "y": 0}, axes={"plan": axes})
    axes.set_title(f"As {shape}: {best.rate / 8.33e-4:.2f} times the true rate")
    axes.set(xlim=(-0.45, 0.5), ylim=(-0.25, 0.42))
figure.savefig("disc_source.png")
