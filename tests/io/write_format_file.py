"""Write a file with one object of every kind, for test_format.py: python tests/io/write_format_file.py NAME.nc

A file in data/ stands for those that users keep, so it is never written again. For a new kind or version, add another.
"""

import dataclasses
import sys

import examples
import jax

import fbjax as fb


def narrowed(result, kind):
    return kind(**{field.name: getattr(result, field.name) for field in dataclasses.fields(kind)})


def results():
    basis, halo, wimp = fb.Basis(544.0, 6.0, edge=True), fb.StandardHalo(), fb.Wimp(50.0, 1e-45)
    experiment = fb.Experiment("F19", 8.0, (3.0, 150.0), backgrounds=[fb.FlatBackground(0.01, scale_error=0.2)])
    data = [(experiment, fb.simulate(jax.random.key(0), halo, wimp, experiment, 100))]
    likelihood = fb.Likelihood(basis, wimp, data)
    short = {"chains": 2, "draws": 25, "warmup": 50}
    fit, posterior = fb.fit(likelihood), fb.sample(jax.random.key(1), likelihood, fb.LogNormalPrior(), **short)
    stream = fb.Mixture([halo, fb.GaussianHalo((-60.0, 40.0, 290.0), 15.0)], [0.6, 0.4])
    with_stream = likelihood.with_events([fb.simulate(jax.random.key(0), stream, wimp, experiment, 100)])
    return {
        "likelihood": likelihood,
        "fit": fit,
        "posterior": posterior,
        "check": fb.predictive_check(likelihood, fit),
        "parametric_likelihood": fb.ParametricLikelihood(halo, wimp, data, {"halo.v0": fb.Free(100.0, 400.0)}),
        "parametric_fit": narrowed(fit, fb.ParametricFit),
        "parametric_posterior": narrowed(posterior, fb.ParametricPosterior),
        "information": fb.fisher(halo, wimp, [experiment], ["wimp.sigma_si"]),
        "stream_posterior": fb.sample(jax.random.key(1), with_stream, **short),
        "stream_search": fb.find_streams(with_stream),
    }


def binned_results():
    halo, wimp = fb.StandardHalo(), fb.Wimp(50.0, 1e-45)
    edges = [2.0, 5.0, 15.0, 50.0], [-1.0, 0.0, 1.0]
    template = fb.BinnedBackground([0.5, 1.0, 1.5], edges[0], errors=[0.1, 0.2, 0.2], unit="keVee")
    response = fb.Response(quenching=fb.Lindhard())
    experiment = fb.Experiment("F19", 8.0, (2.0, 50.0), response=response, backgrounds=[template])
    counts = fb.Counts([[5, 22], [6, 31], [7, 17]], *edges, unit="keVee")
    free = {"wimp.sigma_si": fb.Free(1e-47, 1e-43, log=True)}
    likelihood = fb.ParametricLikelihood(halo, wimp, [(experiment, counts)], free)
    return {
        "binned_likelihood": likelihood,
        "binned_fit": fb.fit(likelihood),
        "binned_posterior": fb.sample(jax.random.key(1), likelihood, chains=2, draws=25, warmup=50),
    }


if __name__ == "__main__":
    objects = results() | examples.halos() | examples.detector() | examples.quenched() | examples.figures()
    objects |= binned_results()
    notes = {"seed": 1, "velocity": [40.0, -130.0, 210.0]}
    notes["density"] = objects["expansion"].density(notes["velocity"])
    notes["sigma_si_error"] = objects["information"].errors["wimp.sigma_si"]
    notes["stream_mean"] = objects["stream_posterior"].streams[0].mean
    notes["eta"] = objects["stream_posterior"].inverse_speed_band(300.0, notes["velocity"])
    notes["measured_energy"] = objects["quenched_experiment"].response.measured_energy(
        objects["quenched_experiment"].target, 20.0
    )
    fb.save(sys.argv[1], objects, notes=notes)
