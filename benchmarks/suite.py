"""Halos that differ from the standard one in the ways that simulations and stellar surveys suggest."""

import json

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import cumulative_trapezoid

import fbjax as fb
from benchmarks import common

V_ESC = 544.0
TNG50 = common.DATA / "tng50" / "Folsom-2505-data.json"


class Isotropic(fb.Halo):
    """The halo whose g is in proportion to ``profile`` of the speed."""

    speeds: jax.Array
    values: jax.Array
    planes: jax.Array
    slower: jax.Array
    v_esc: jax.Array

    def __init__(self, profile, v_esc=V_ESC):
        speeds = np.linspace(0.0, v_esc, 2001)
        values = profile(speeds)
        slower = cumulative_trapezoid(4 * np.pi * speeds**2 * values, speeds, initial=0)
        inner = cumulative_trapezoid(2 * np.pi * speeds * values, speeds, initial=0)
        self.speeds, self.v_esc = jnp.asarray(speeds), jnp.asarray(v_esc)
        self.values, self.planes, self.slower = (
            jnp.asarray(x / slower[-1]) for x in (values, inner[-1] - inner, slower)
        )

    def density(self, v):
        return jnp.interp(jnp.linalg.norm(v, axis=-1), self.speeds, self.values, right=0.0)

    def radon(self, w, direction):
        return jnp.interp(jnp.abs(w + 0 * direction[..., 0]), self.speeds, self.planes)

    def sample(self, key, n):
        first, second = jax.random.split(key)
        v = jax.random.normal(first, (n, 3))
        speed = jnp.interp(jax.random.uniform(second, (n, 1)), self.slower, self.speeds)
        return speed * v / jnp.linalg.norm(v, axis=-1, keepdims=True)


def _mao(v0, power):
    return Isotropic(lambda v: np.exp(-v / v0) * (V_ESC**2 - v**2) ** power)


def _beside_standard(share, stream):
    return fb.Mixture([fb.StandardHalo(), stream], [1 - share, share])


def _lobes():
    lobes = [fb.GaussianHalo((x, 15.0, 0.0), (115.0, 60.0, 65.0)) for x in (-150.0, 150.0)]
    return fb.Mixture([_mao(330.0, 1.8), *lobes], [0.65, 0.175, 0.175])


def _triaxial():
    bulk = fb.GaussianHalo((0.0, 30.0, 0.0), (205.0, 135.0, 150.0))
    return fb.Mixture([bulk, fb.s2_stream()], [0.95, 0.05])


def _two_streams():
    streams = fb.GaussianHalo((200.0, -150.0, 100.0), 10.0), fb.GaussianHalo((-120.0, 0.0, -330.0), (50.0, 35.0, 40.0))
    return fb.Mixture([fb.StandardHalo(220.0, 500.0), *streams], [0.9, 0.03, 0.07])


SUITE = {
    "standard": fb.StandardHalo,
    "warm": common.reference_halo,
    "s1": lambda: _beside_standard(0.1, fb.s1_stream()),
    "cold": lambda: _beside_standard(0.05, fb.GaussianHalo((-60.0, 40.0, 290.0), 20.0)),
    "disk": lambda: _beside_standard(0.25, fb.GaussianHalo((0.0, 190.0, 0.0), 50.0)),
    "lobes": _lobes,
    "debris": lambda: fb.Mixture([_mao(200.0, 1.0), fb.DebrisFlow(340.0, 45.0)], [0.78, 0.22]),
}
OTHERS = {"triaxial": _triaxial, "two_streams": _two_streams, "sausage": fb.shm_plus_plus}


def tng50(index):
    """One of the 98 Milky Ways of D. Folsom and others (arXiv:2505.07924, CC-BY-4.0), taken as isotropic."""
    data = json.loads(TNG50.read_text())
    speeds, shares = np.array(data["speed_gal"]), np.array(data["scaled"]["galactocentric"]["speed_dists"][index])
    inner = speeds > 30  # nearer zero the kernel's own width would make g diverge
    return Isotropic(lambda v: np.interp(v, speeds[inner], shares[inner] / speeds[inner] ** 2), 650.0)
