"""Coordinates z in which the posterior is close to a standard normal, whatever the prior's hyperparameters.

Modes that the events pin down want a centred form, and the others a non-centred one, but no mode is purely either. So
the Gaussian approximation is diagonalised against the prior. A change of the fluctuation then only rescales each
direction, exactly, and a change of the smoothness is followed by the exponential of its first-order effect. A last
affine map is learned in warm-up. All of this is a change of variables with its Jacobian: a poor one costs time only.

Here x are the field's modes and the other variables of `Latent`, and u its hyperparameters. The approximation is

    log posterior(x | u) = b . y - y . H y / 2 - sum over modes of (x / sd(u))^2 / 2,    y = x - centre

Its ``directions`` make both quadratic forms diagonal at the approximation's own u, with a sum of 1, of which the prior
has ``prior_share``; ``linear`` is b along them. A change of log sd is written as  size + tilt x spectral slope.  The
slope, as a matrix along the directions, has the eigenvectors ``rotation`` and the eigenvalues ``rates``, and a tilt
moves the mean by ``drift``. Then z gives x by

    (white, u) = offset + frame z
    variance   = 1 / (1 - prior_share + prior_share exp(-2 size))
    flowed     = rotation (exp(tilt rates) white + tilt drift)
    x          = centre + directions (variance linear + sqrt(variance) flowed)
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

SHRINKAGE = 30.0  # draws' worth of belief that the coordinates are already right


def _apply(matrix: Array, vector: Array) -> Array:
    return jnp.matmul(matrix, vector.astype(matrix.dtype), precision="highest").astype(vector.dtype)


class Coordinates(eqx.Module):
    """The map from z, of length X + U, to the X variables x and the U hyperparameters u."""

    offset: Array  # (X + U,)
    frame: Array  # (X + U, X + U)
    rotation: Array  # (X, X) the eigenvectors of the tilt's effect on the whitened variables
    rates: Array  # (X,) its eigenvalues
    drift: Array  # (X,) how it moves their mean
    prior_share: Array  # (X,)
    linear: Array  # (X,) along the directions
    directions: Array  # (X, X), one a column
    log_sd: Array  # (modes,) at the approximation's u
    fit_change: Array  # (2, modes): the least-squares fit of size and tilt to a change of log_sd
    centre: Array  # (X,) of the variables that are no modes, taken out to spare single precision

    def __call__(self, latent: Latent, z: Array, pull: Array | None = None) -> tuple[Array, dict[str, Array], Array]:
        """x, the hyperparameters by name, and the log of the Jacobian times the prior of the modes and of u.

        A ``pull`` is added to the start of ``linear``. It moves x as a term in the likelihood with that slope would.
        """
        white, u = jnp.split(self.offset + _apply(self.frame, z), [len(self.linear)])
        log_sd, hypers, log_prior_of_u = latent.spectrum(u)
        size, tilt = (self.fit_change * (log_sd - self.log_sd)[None]).sum(1)

        variance = 1 / (1 + self.prior_share * jnp.expm1(-2 * size))
        flowed = _apply(self.rotation, jnp.exp(tilt * self.rates) * white + tilt * self.drift)
        linear = self.linear if pull is None else self.linear.at[: len(pull)].add(pull)
        x = self.centre + _apply(self.directions, variance * linear + jnp.sqrt(variance) * flowed)

        log_jacobian = tilt * self.rates.sum() + 0.5 * jnp.log(variance).sum()
        pulls = x[: latent.modes] * jnp.exp(-log_sd)
        log_prior_of_modes = -(log_sd + 0.5 * pulls**2).sum()
        return x, hypers, log_prior_of_u + log_jacobian + log_prior_of_modes

    def adapted(self, z: np.ndarray, gradients: np.ndarray) -> tuple["Coordinates", np.ndarray, np.ndarray]:
        """New coordinates from draws (n, D) and their gradients, and the map to them: matrix @ (z - mean).

        The covariance is the geometric mean of the draws' and of the inverse of the gradients'. Their noise cancels
        for a Gaussian, so this works with fewer draws than dimensions.
        """
        mean = z.mean(0)
        scale = np.sqrt((z.var(0) + 1e-6) ** 0.5 / (gradients.var(0) + 1e-6) ** 0.5)  # that mean, for the diagonal
        spread = _scatter((z - mean) / scale)
        stiffness = _scatter((gradients - gradients.mean(0)) * scale)

        # The covariance solves C stiffness C = spread. With stiffness = L L^T, its root is L^-T (L^T spread L)^1/4.
        lower = linalg.cholesky(stiffness, lower=True)
        values, vectors = linalg.eigh(lower.T @ spread @ lower)
        root = scale[:, None] * linalg.solve_triangular(lower.T, vectors * values**0.25)

        old = np.asarray(self.frame, float)
        offset = jax.device_put(np.asarray(self.offset) + old @ mean)
        frame = jax.device_put((old @ root).astype(np.float32))
        return dataclasses.replace(self, offset=offset, frame=frame), linalg.inv(root), mean


def _scatter(rows: np.ndarray) -> np.ndarray:
    return rows.T @ rows + SHRINKAGE * np.eye(rows.shape[1])


@partial(quick_jit, once=True)
def _spectrum(latent: Latent, u: Array) -> tuple[Array, Array]:
    return latent.spectrum(u)[0], jnp.zeros(0) if latent.field is None else spectral_slope(latent.field.wavenumbers)


def whiten(latent: Latent, laplace: Laplace) -> Coordinates:
    """The coordinates of a Gaussian approximation, before warm-up has learned its affine map."""
    modes, size = latent.modes, len(laplace.x)
    is_mode = np.arange(size) < modes
    log_sd, slope = jax.device_get(_spectrum(Latent(latent.prior, latent.field), laplace.u))

    # In units of ``scale`` the prior's precision is 1 for a mode and 0 for the rest: prior v = share (H + prior) v.
    scale = np.concatenate([np.exp(log_sd), np.diag(laplace.hessian)[modes:] ** -0.5])
    prior = np.diag(is_mode.astype(float))
    share, vectors = linalg.eigh(prior, laplace.hessian * np.outer(scale, scale) + prior + 1e-12 * np.eye(size))
    centre = np.where(is_mode, 0.0, laplace.x)
    linear = vectors.T @ (scale * (laplace.gradient + laplace.hessian @ (laplace.x - centre)))

    # The slope is measured from the modes that pass between prior and data, where the first-order flow is worst.
    passing = vectors[:modes] ** 2 @ np.abs(1 - share) + 1e-12
    slope = slope - passing @ slope / passing.sum() if modes else slope
    rates, rotation = linalg.eigh(vectors[:modes].T @ (slope[:, None] * vectors[:modes]))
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
