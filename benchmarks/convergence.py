"""The paper's figure of K^n_l, and how spectra converge with the size of the basis. Writes to docs/images/."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fbjax as fb
from benchmarks.common import V_LAB, record, reference_halo, reference_wimp
from fbjax._numerics.quadrature import sphere

IMAGES = Path(__file__).parents[1] / "docs" / "images"
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7")
SIZES = (10.0, 14.0, 18.0, 22.0, 30.0, 44.0)
ENERGIES = np.linspace(3.0**0.5, 150.0**0.5, 60) ** 2
WIMP, TARGET = reference_wimp(), fb.Target("F19")


def save(figure, name):
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / name, dpi=80)


def kernel_figure():
    """i^-l c_ln x_ln^3 j_(l-1)(x_ln) K^n_l(a), the factor of the key result."""
    from scipy.special import jv

    figure, a = Figure((10, 3.1), layout="constrained"), np.linspace(-1.15, 1.15, 500)
    roots = fb.Basis(1.0, n_max=3, l_max=3).layout.roots
    for l, axes in enumerate(figure.subplots(1, 4, sharey=True)):
        for n, (x, style) in enumerate(zip(roots[:, l], ("-", "--", ":"), strict=True), start=1):
            factor = np.sqrt(np.pi) * x**2 * jv(l - 0.5, x) / jv(l + 1.5, x)
            axes.plot(a, factor * fb.radial_kernel(n, l, a), style, color=COLOURS[n - 1], label=f"n = {n}")
        axes.set(title=f"l = {l}", xlabel=r"$a = w / v_\mathrm{esc}$")
    figure.axes[0].set_ylabel(r"$i^{-l} c_{ln} x_{ln}^3\, j_{l-1}(x_{ln})\, K^n_l(a)$")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    save(figure, "kernels.png")


def spectra(halo, v_lab=V_LAB):
    directional = fb.directional_rate(halo, WIMP, TARGET, ENERGIES[:, None], sphere(31)[0], v_lab)
    return np.asarray(directional), np.asarray(fb.energy_rate(halo, WIMP, TARGET, ENERGIES, v_lab))


def errors(approximate, exact):
    return [np.abs(a - b).max() / b.max() for a, b in zip(approximate, exact, strict=True)]


def spectrum_errors():
    halos = {
        "standard halo": fb.StandardHalo(),
        "SHM++": fb.shm_plus_plus(),
        "standard + 10% S1": fb.Mixture([fb.StandardHalo(), fb.s1_stream()], [0.9, 0.1]),
        "S1 alone": fb.s1_stream(),
    }
    table = {}
    for name, halo in halos.items():
        exact = spectra(halo)
        for edge in (True, False):
            bases = [fb.Basis(halo.v_esc, x_max, edge=edge) for x_max in SIZES]
            rows = np.array([[b.size, *errors(spectra(b.project(halo.density, 64)), exact)] for b in bases])
            table[f"{name}, edge={edge}"] = dict(zip(("modes", "directional", "energy"), rows.T, strict=True))
    spectrum_figure(table)
    return {"x_max": SIZES} | table


def spectrum_figure(table):
    figure = Figure((10, 3.8), layout="constrained")
    panels, titles = figure.subplots(1, 2, sharey=True), {"directional": r"$dR/dE\,d\Omega$", "energy": "$dR/dE$"}
    for axes, (column, title) in zip(panels, titles.items(), strict=True):
        for index, (key, row) in enumerate(table.items()):
            style = {"ls": ":", "mfc": "w"} if index % 2 else {"label": key.split(",")[0]}
            axes.loglog(row["modes"], row[column], color=COLOURS[index // 2], marker="osD^"[index // 2], ms=4, **style)
        axes.set(title=title, xlabel="modes (solid: with edge modes; dotted: without)", ylim=(5e-8, 1))
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("largest error / peak")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    save(figure, "spectrum_error.png")


def lab_frame_errors():
    """Spectra from f^n_lm against those from the Galactic-frame halo or g^n_lm that they were made of."""
    basis = fb.Basis(544.0 + np.linalg.norm(V_LAB), 44.0)
    halos = {
        "standard g^n_lm": fb.Basis(544.0, 10.0, edge=True).project(fb.StandardHalo()),
        "reference": reference_halo(),
    }
    return {
        name: [basis.size, *errors(spectra(fb.project_lab(basis, halo, V_LAB), np.zeros(3)), spectra(halo))]
        for name, halo in halos.items()
    }


if __name__ == "__main__":
    kernel_figure()
    record("convergence", {"spectrum": spectrum_errors(), "lab_frame_modes_directional_energy": lab_frame_errors()})
