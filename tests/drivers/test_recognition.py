"""A stored sweep is known again on another processor, and never mixed with another default."""

import json
import shutil

import jax
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._drivers.sweeps import store, sweep
from jaxdpm._drivers.sweeps.recognition import AMONG_HOSTS, Digest, is_alike
from jaxdpm._methods.penalty.gpm import PenaltyMethod
from tests.helpers import oracles
from tests.helpers.sweeps import BRIEF, SMALL, version_1


@pytest.fixture(params=["finished", "unfinished"])
def stored(request, tmp_path, monkeypatch):
    """Stores a sweep, and returns the list of the blocks that are run from then on."""

    def make(run, **as_a_release):
        with monkeypatch.context() as patch:
            if request.param == "unfinished":
                patch.setattr(store.Store, "finish", lambda *_: None)
            for name, value in as_a_release.items():
                for module in (store, sweep):
                    patch.setattr(module, name, value)
            run(tmp_path)
        saved = []
        monkeypatch.setattr(store.Store, "save_block", lambda _, block, rows: saved.append(block))
        return saved

    make.is_finished = request.param == "finished"
    return make


@pytest.mark.parametrize("by_hash", [False, True], ids=["today's", "a release's"])
@pytest.mark.parametrize("count", [4, 12])
def test_a_grid_may_differ_in_its_last_bits(count, by_hash, stored, tmp_path):
    alphas = np.geomspace(1e-9, 0.4, count)
    # The releases wrote a long axis as its hash, which is how JSON writes a Digest.
    as_release = {"portable": lambda described: described} if by_hash else {}
    saved = stored(lambda out: version_1(out, alphas=alphas), **as_release)
    other = alphas * np.r_[1, 1 + 1e-8, np.ones(count - 2)]
    with pytest.raises(ValueError, match=r"grid\.alpha was (another array|.* at index 1)"):
        version_1(tmp_path, alphas=other)
    near = alphas.copy()
    near[[0, 1, 3]] = np.nextafter(alphas[[0, 1, 3]], [1, 0, 1])
    assert Digest.of(near) != Digest.of(alphas)
    assert version_1(tmp_path, alphas=near)["status"].size == count
    assert saved == []


@pytest.mark.parametrize(
    ("method", "alphas"),
    [(jd.DPM(), [0.04, 0.32, 0.4, 0.4]), (jd.AcceleratedDPM(), [0.025, 0.2, 0.225, 0.25])],
)
def test_the_default_alpha_follows_tau_only_where_it_must(method, alphas):
    taus = [0.1, 0.8, 0.9, 2]
    table = jd.sweep(SMALL, method, {"tau": taus}, **BRIEF)
    given = jd.sweep(SMALL, method, jd.Settings({"alpha": alphas, "tau": taus}), **BRIEF)
    assert table["admissible"].all()
    np.testing.assert_allclose(table["x"], given["x"], atol=1e-9)


def test_a_stored_sweep_never_mixes_two_defaults(stored, tmp_path, monkeypatch):
    def run(out, taus=(0.5, 1)):
        return jd.sweep(SMALL, jd.DPM(), {"tau": taus}, out=out, **BRIEF)

    with monkeypatch.context() as patch:
        patch.setattr(PenaltyMethod, "revised_defaults", lambda _: [])
        saved = stored(run)
    with pytest.warns(UserWarning, match="an earlier default for alpha"):
        table = run(tmp_path)
    assert sorted(saved) == ([] if stored.is_finished else [0, 1])
    np.testing.assert_allclose(
        table["x"][0], oracles.dpm(oracles.anchors(6, 2), 5.0, 150, 0.2, 0.5)[0]
    )
    shutil.rmtree(tmp_path)
    assert "revised defaults" not in json.loads(run(tmp_path, [0.9, 1]).attrs["sweep"])


@pytest.mark.slow
def test_a_callback_is_known_by_its_values(stored, tmp_path):
    def run(out, bound=0.0):
        def project(v):
            return jax.pure_callback(
                lambda v: np.maximum(v, bound), v, v, vmap_method="expand_dims"
            )

        objective = jd.functions.SquaredDistance(oracles.anchors(6, 2))
        return version_1(out, jd.Problem(objective, jd.sets.Custom(project)))

    saved = stored(run)
    with pytest.raises(ValueError, match="was other code"):
        run(tmp_path, -5.0)
    run(tmp_path)
    assert saved == []


@pytest.mark.parametrize(("change", "alike"), [(3e-6, True), (3e-5, False)])
def test_hosts_hold_a_function_as_closely_as_their_data(change, alike):
    first, own = ({"program": ["a"], "values": [value]} for value in (1.0, 1 + change))
    assert is_alike(first, own, AMONG_HOSTS) == alike
