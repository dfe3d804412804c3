"""Map the least release on the ground that one, and three, of six simulated sensors would see."""

from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import fastbilevel as fb

plumes, _ = fb.demo_data()

figure = Figure(figsize=(11, 3.2), layout="constrained")
for axes, detections in zip(figure.subplots(1, 2, sharey=True), (1, 3), strict=True):
    least_rate = fb.coverage(plumes, 1e-4, detections=detections, ground=True)[0]
    cells = axes.pcolormesh(
        plumes.coords["x"], plumes.coords["y"], least_rate.clip(max=1), norm=LogNorm(1e-7, 1e-2)
    )
    axes.plot(*plumes.positions[:, :2].T, "w^", markeredgecolor="k")
    axes.set(title=f"Seen by {detections} of the sensors", xlabel="x (m)", aspect="equal")
    axes.set(xlim=(-1.4, 0.8), ylim=(-0.5, 0.5))
figure.axes[0].set_ylabel("y (m)")
figure.colorbar(cells, ax=figure.axes, label="least rate (m3/s)", extend="both", shrink=0.7)
figure.savefig("least_detectable_rate.png")
