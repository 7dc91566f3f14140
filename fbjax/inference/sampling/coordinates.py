"""Coordinates z in which the posterior is close to a standard normal, whatever the prior's hyperparameters.

Modes that the events pin down want a centred form, and the others a non-centred one, but no mode is purely either. So
the Gaussian approximation is diagonalised against the prior. A change of the fluctuation then only rescales each
direction, exactly, and a change of the smoothness is followed by the exponential of its first-order effect. A last
affine map is learned in warm-up. All of this is a change of variables with its Jacobian: a poor one costs time only.
"""

import dataclasses
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from fbjax._numerics.compiling import quick_jit
from fbjax.inference.priors.priors import spectral_slope
from fbjax.inference.sampling.laplace import Laplace
from fbjax.inference.sampling.latent import Latent


def _apply(matrix: Array, vector: Array) -> Array:
    return jnp.matmul(matrix, vector.astype(matrix.dtype), precision="highest").astype(vector.dtype)


class Coordinates(eqx.Module):
    offset: Array  # the affine map, to (whitened x, u)
    frame: Array
    rotation: Array  # the eigenvectors of the smoothness's effect on whitened x, its eigenvalues, and the mean's drift
    rates: Array
    drift: Array
    prior_share: Array  # of each direction's precision
    linear: Array
    directions: Array  # from those directions to x
    log_sd: Array  # the modes' at the approximation's u
    fit_change: Array  # (2, modes): gives a change of log_sd as a constant and a multiple of the spectral slope
    centre: Array  # of the variables that are no modes, taken out to spare single precision

    def __call__(self, latent: Latent, z: Array) -> tuple[Array, dict[str, Array], Array]:
        """x, the hyperparameters, and the log of the Jacobian times the prior of the modes and of u."""
        white, u = jnp.split(self.offset + _apply(self.frame, z), [len(self.linear)])
        log_sd, hypers, log_density = latent.spectrum(u)
        p, q = (self.fit_change * (log_sd - self.log_sd)[None]).sum(1)
        variance = 1 / (1 + self.prior_share * jnp.expm1(-2 * p))
        flowed = _apply(self.rotation, jnp.exp(q * self.rates) * white + q * self.drift)
        x = self.centre + _apply(self.directions, variance * self.linear + jnp.sqrt(variance) * flowed)
        log_density += q * self.rates.sum() + 0.5 * jnp.log(variance).sum()
        return x, hypers, log_density - (log_sd + 0.5 * (x[: latent.modes] * jnp.exp(-log_sd)) ** 2).sum()

    def adapted(self, z: np.ndarray, gradients: np.ndarray) -> tuple["Coordinates", np.ndarray, np.ndarray]:
        """New coordinates from draws (n, D) and their gradients, and the map to them: matrix @ (z - mean).

        The covariance is the geometric mean of the draws' and of the inverse of the gradients'. Their noise cancels
        for a Gaussian, so this works with fewer draws than dimensions.
        """
        mean = z.mean(0)
        scale = np.sqrt((z.var(0) + 1e-6) ** 0.5 / (gradients.var(0) + 1e-6) ** 0.5)
        a, b = (z - mean) / scale, (gradients - gradients.mean(0)) * scale
        spread, stiffness = ((part.T @ part + SHRINKAGE * np.eye(len(mean))) for part in (a, b))
        lower = linalg.cholesky(stiffness, lower=True)
        values, vectors = linalg.eigh(lower.T @ spread @ lower)
        root = scale[:, None] * linalg.solve_triangular(lower.T, vectors * values**0.25)
        frame, offset = np.asarray(self.frame, float), np.asarray(self.offset)
        new = jax.device_put((offset + frame @ mean, (frame @ root).astype(np.float32)))
        return dataclasses.replace(self, offset=new[0], frame=new[1]), linalg.inv(root), mean


SHRINKAGE = 30.0  # draws' worth of belief that the coordinates are already right


@partial(quick_jit, once=True)
def _spectrum(latent: Latent, u: Array) -> tuple[Array, Array]:
    return latent.spectrum(u)[0], jnp.zeros(0) if latent.field is None else spectral_slope(latent.field.wavenumbers)


def whiten(latent: Latent, laplace: Laplace) -> Coordinates:
    modes, size = latent.modes, len(laplace.x)
    log_sd, slope = jax.device_get(_spectrum(latent, laplace.u))
    scale = np.concatenate([np.exp(log_sd), np.diag(laplace.hessian)[modes:] ** -0.5])
    prior = np.diag((np.arange(size) < modes).astype(float))
    share, vectors = linalg.eigh(prior, laplace.hessian * np.outer(scale, scale) + prior + 1e-12 * np.eye(size))
    centre = np.where(np.arange(size) < modes, 0.0, laplace.x)
    linear = vectors.T @ (scale * (laplace.gradient + laplace.hessian @ (laplace.x - centre)))
    # The slope is measured from the modes that pass between prior and data, where the first-order flow is worst.
    passing = vectors[:modes] ** 2 @ np.abs(1 - share) + 1e-12
    slope = slope - passing @ slope / passing.sum() if modes else slope
    generator = vectors[:modes].T @ (slope[:, None] * vectors[:modes])
    rates, rotation = linalg.eigh(generator)
    fit_change = np.linalg.pinv(np.stack([np.ones(modes), slope], 1))
    arrays = dict(
        offset=np.concatenate([np.zeros(size), laplace.u]),
        frame=np.diag(np.concatenate([np.ones(size), laplace.u_scale])).astype(np.float32),
        rotation=rotation.astype(np.float32),
        rates=rates,
        drift=2 * rates * (rotation.T @ linear),
        prior_share=np.clip(share, 0, 1),
        linear=linear,
        directions=(scale[:, None] * vectors).astype(np.float32),
        log_sd=log_sd,
        fit_change=fit_change,
        centre=centre,
    )
    return Coordinates(**jax.device_put(arrays))
