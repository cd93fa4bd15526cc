"""Draw the figures of the STSLR model in the paper of Hristopulos and Tsantili.

Run ``python examples/paper_figures.py``. It writes four PNG files into the current folder.
"""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from xr_stslr import STSLR, SiteNugget

# With these parameters, distance and lag are the paper's h and u, and the variance is one.
UNIT = STSLR.from_paper(eta0=2, lam=1, xi=1, tau_c=1)
OZONE = STSLR.from_paper(eta0=0.7924, lam=1.07, xi=454.9, tau_c=4.70) + SiteNugget(0.4125)

SPACE, TIME = r"space lag $h = r\,/\,\xi$", r"time lag $u = \tau\,/\,\tau_c$"
COVARIANCE = r"covariance $C_3(h, u)$"
PARAMETERS = r"$\eta_0 = 2$, $\lambda = 1$"


def new_figure(**options):
    figure = Figure(figsize=(7, 5), layout="constrained")
    return figure, figure.add_subplot(**options)


def both_sides(end):
    """Lags from −end to end, closest together at the cusp."""
    return end * np.linspace(-1, 1, 301) ** 3


def contours():
    h, u = both_sides(6), both_sides(1.5)
    figure, panel = new_figure(xlabel=SPACE, ylabel=TIME, title=f"STSLR covariance, {PARAMETERS}")
    covariance = UNIT.covariance(distance=abs(h), lag=u)
    filled = panel.contourf(h, u, covariance, levels=np.linspace(0, 1, 21))
    panel.contour(filled, colors="white", linewidths=0.3)
    figure.colorbar(filled, label=COVARIANCE, ticks=np.linspace(0, 1, 6))
    return figure


def sections(lags, curves, symbol, values, xlabel):
    title = f"STSLR covariance at fixed ${symbol}$, {PARAMETERS}"
    figure, panel = new_figure(xlabel=xlabel, ylabel=COVARIANCE, title=title, ylim=(0, 1.02))
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(values)))
    for curve, value, colour in zip(curves, values, colours, strict=True):
        panel.plot(lags, curve, color=colour, label=f"${symbol} = {value:g}$")
    panel.legend()
    return figure


def sections_in_time():
    h, u = [0, 0.5, 1, 2, 4, 8], both_sides(3)
    return sections(u, UNIT.covariance(distance=h, lag=u).T, "h", h, TIME)


def sections_in_space():
    h, u = both_sides(10), [0, 0.05, 0.2, 0.5, 1, 2]
    return sections(h, UNIT.covariance(distance=abs(h), lag=u), "u", u, SPACE)


def variogram_surface():
    distance, lag = np.linspace(1e-6, 2000, 41), 14 * np.linspace(0, 1, 41) ** 2
    figure, panel = new_figure(
        projection="3d",
        computed_zorder=False,
        title="Variogram with the published ozone parameters",
        xlabel="distance [km]",
        ylabel="time lag [days]",
        zlabel="semivariance",
        zlim=(0, 0.9),
        xticks=np.arange(0, 2001, 500),
    )
    apart, own = OZONE.variogram(distance=distance, lag=lag), OZONE.variogram(distance=0, lag=lag)
    surface = panel.plot_surface(*np.meshgrid(distance, lag), apart.values, cmap="viridis")
    panel.plot(0 * lag, lag, own, color="C3", label="a station with itself")
    panel.plot([0, 0], [0, 0], [0, float(apart[0, 0])], "k:", label="site nugget")
    panel.xaxis.labelpad = 10
    panel.view_init(elev=18, azim=-140)
    panel.set_box_aspect(None, zoom=0.92)
    panel.legend(loc="upper left")
    figure.colorbar(surface, label=r"semivariance [$10^{-4}$ ppm$^2$]", shrink=0.7)
    return figure


def main():
    for draw in (contours, sections_in_time, sections_in_space, variogram_surface):
        name = f"stslr_{draw.__name__}.png"
        draw().savefig(name, dpi=130)
        print(f"Wrote {name}")


if __name__ == "__main__":
    main()
