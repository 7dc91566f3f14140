"""Result files: whole, lasting, atomic, and never a way to run code."""

import inspect
import json
import os
import warnings

import examples
import h5py
import jax
import numpy as np
import pytest
import xarray as xr
from examples import assert_same
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import fbjax as fb
from fbjax.io import atomic, registry


@pytest.fixture(scope="module")
def objects():
    return examples.halos() | examples.detector() | examples.quenched() | examples.operators() | examples.figures()


def test_every_kind_comes_back_bit_for_bit(tmp_path, objects):
    fb.save(tmp_path / "a.nc", objects)
    assert_same(fb.load(tmp_path / "a.nc"), objects)
    assert_same(fb.load(tmp_path / "a.nc", "wimp"), objects["wimp"])
    with pytest.raises(ValueError, match="no entry 'event': did you mean 'events'"):
        fb.load(tmp_path / "a.nc", "event")


_arrays = hnp.arrays(
    st.sampled_from(["f8", "f4", "i8", "u4", "?", "c16", "M8[s]"]), hnp.array_shapes(min_dims=0, min_side=0, max_side=4)
)
_values = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**62), 2**62) | st.floats() | st.text() | _arrays,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(st.text(), inner, max_size=3)
        | st.dictionaries(st.integers(), inner, max_size=2)
    ),
    max_leaves=6,
)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(value=_values, x_max=st.floats(3.2, 12), n_max=st.none() | st.integers(1, 3), edge=st.booleans())
def test_any_nest_of_data_and_any_basis_come_back(tmp_path_factory, value, x_max, n_max, edge):
    path, saved = tmp_path_factory.mktemp("any") / "a.nc", [value, fb.Basis(544.0, x_max, n_max=n_max, edge=edge)]
    fb.save(path, saved)
    assert_same(fb.load(path), saved)


_names = st.sampled_from(
    ["wimp.mass", "halo.components[1].mean", "experiments[0].response.efficiency['F']", "wimp.operators[8][0]"]
)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    data=st.data(),
    lead=st.tuples(st.integers(1, 3), st.integers(1, 5)),
    shapes=st.dictionaries(_names, st.sampled_from([(), (3,), (2, 2)]), min_size=1),
    message=st.text(),
)
def test_any_posterior_comes_back_and_has_groups_of_draws(tmp_path_factory, data, lead, shapes, message):
    draws = {name: data.draw(hnp.arrays("f8", lead + shape)) for name, shape in shapes.items()}
    stats, each = (
        {"diverging": data.draw(hnp.arrays("?", lead))},
        {name: np.ones(shape) for name, shape in shapes.items()},
    )
    posterior = fb.ParametricPosterior(
        False, message, draws, each, np.zeros(lead), stats, each, each, np.zeros(2, "u4"), 10
    )
    fb.save(path := tmp_path_factory.mktemp("draws") / "a.nc", {"runs": [posterior]})
    assert_same(fb.load(path), {"runs": [posterior]})
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        assert_same({name: tree["posterior"][name].values for name in draws}, draws)
        assert tree["sample_stats"]["diverging"].dims == ("chain", "draw")


def test_every_public_class_can_be_stored():
    classes = {value for name in fb.__all__ if inspect.isclass(value := getattr(fb, name))}
    assert classes - set(registry.NAMES) == {fb.Checkpoint, fb.FbjaxWarning, fb.Halo}


def test_provenance(tmp_path):
    fb.save(tmp_path / "a.nc", jax.random.key(7), notes={"seed": 7})
    provenance = fb.read_provenance(tmp_path / "a.nc")
    assert (provenance["format_version"], provenance["notes"]) == (5, {"seed": 7})
    assert provenance["versions"]["jax"] == jax.__version__
    assert "keV" in provenance["conventions"]["units"]
    assert fb.load(tmp_path / "a.nc") == jax.random.key(7)


def test_what_cannot_be_stored_is_named_and_leaves_no_file(tmp_path):
    class Mine(fb.StandardHalo):
        pass

    response = fb.Response(efficiency={"F": lambda energy: energy / (energy + 1)})
    with pytest.raises(TypeError, match=r"r\.efficiency\.F is a Python function.*fb\.Table"):
        fb.save(tmp_path / "a.nc", {"r": response})
    wimp = fb.Wimp(50.0, operators=fb.LightMediator({8: (0.0, lambda q: q)}, 0.1))
    with pytest.raises(TypeError, match=r"wimp\.operators\.operators\[8\]\[1\] is a Python function"):
        fb.save(tmp_path / "a.nc", wimp)
    with pytest.raises(TypeError, match=r"operators\[8\]\[1\]\.function is a Python function"):
        fb.save(tmp_path / "a.nc", wimp.scaled(4.0))
    with pytest.raises(TypeError, match="is a Mine"):
        fb.save(tmp_path / "a.nc", Mine())
    with pytest.raises(ValueError, match=r"could not be loaded again.*mass must be positive"):
        fb.save(tmp_path / "a.nc", jax.tree.map(lambda leaf: -leaf, fb.Wimp(50.0)))
    with pytest.raises(TypeError, match="notes must be"):
        fb.save(tmp_path / "a.nc", 1, notes={"wimp": fb.Wimp(50.0)})
    with pytest.raises(TypeError, match="path first"):
        fb.save(fb.Wimp(50.0), tmp_path / "a.nc")
    assert not list(tmp_path.iterdir())


def test_what_was_said_when_an_object_was_made_is_not_said_again(tmp_path, caplog):
    with pytest.warns(fb.FbjaxWarning, match="check the table's convention"):
        target = fb.Target("CF4", responses={"F19": {"J": 0.5, "M": {"00": [1.0]}}}, missing_responses="omit")
    assert len(caplog.records) == 1
    with warnings.catch_warnings(action="error"):
        fb.save(tmp_path / "a.nc", target)
        assert_same(fb.load(tmp_path / "a.nc"), target)
    assert len(caplog.records) == 1
    fb.Target("CF4", missing_responses="omit")
    assert len(caplog.records) == 2


def rewrite(old, new):
    def change(file):
        text = file.attrs["fbjax_contents"]
        assert old in text
        file.attrs["fbjax_contents"] = text.replace(old, new)

    return change


def alter_coefficients(file):
    record = json.loads(file.attrs["fbjax_contents"])
    file[record["arguments"]["coefficients"]["variable"]][0] = 5.0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (rewrite('"Expansion"', '"os.system"'), "holds a 'os.system', which this release does not know"),
        (rewrite('"float64"', '"object"'), "array of object"),
        (rewrite('"edge": true', '"edge": false'), "modes of its Basis"),
        (rewrite('"edge"', '"hedge"'), "hedge"),
        (alter_coefficients, "has changed since it was saved"),
        (lambda file: file.attrs.create("fbjax_format_version", 6), "version 6.*update fbjax"),
        (lambda file: file.attrs.clear(), "fb.save did not write it"),
    ],
)
def test_an_altered_file_is_refused(tmp_path, objects, change, message):
    fb.save(tmp_path / "a.nc", objects["expansion"])
    with h5py.File(tmp_path / "a.nc", "r+") as file:
        change(file)
    with pytest.raises(ValueError, match=message):
        fb.load(tmp_path / "a.nc")


def test_a_cut_or_missing_file(tmp_path, objects):
    with pytest.raises(FileNotFoundError):
        fb.load(tmp_path / "a.nc")
    fb.save(tmp_path / "a.nc", objects["expansion"])
    os.truncate(tmp_path / "a.nc", 3000)
    with pytest.raises(ValueError, match="damaged"):
        fb.load(tmp_path / "a.nc")


def test_nothing_is_overwritten_unasked_or_by_halves(tmp_path):
    path = tmp_path / "a.nc"
    fb.save(path, 1)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fb.save(path, 2)
    with pytest.raises(KeyboardInterrupt), atomic.replacing(path, overwrite=True) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert (fb.load(path), list(tmp_path.iterdir())) == (1, [path])
    fb.save(path, 2, overwrite=True)
    assert fb.load(path) == 2
    with pytest.raises(FileExistsError), atomic.replacing(tmp_path / "b") as temporary:
        temporary.write_text("mine")
        (tmp_path / "b").write_text("another process's")
    assert (tmp_path / "b").read_text() == "another process's"


def test_checkpoint_store(tmp_path):
    store = fb.Checkpoint(tmp_path / "state")
    assert store.load() is None
    for state in ({"a": np.zeros(2)}, {"file": np.arange(3), "a/b": np.array("text"), "c": np.ones((0, 2), "f4")}):
        store.save(state)
        assert_same(store.load(), state)
    store.path.write_text("something else")
    with pytest.raises(ValueError, match="not a checkpoint"):
        store.load()
