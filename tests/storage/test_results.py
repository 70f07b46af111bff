"""Result files."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jcopt
from jcopt import Result, Status, problems
from jcopt.storage.archive import write_archive

SAMPLE = Path(__file__).parents[1] / "data" / "result-1.npz"


def test_a_result_comes_back_whole(tmp_path):
    result = jcopt.minimize(problems.get("g11"), "sqp", seeds=[4, 9], history=[1, 10], target=0.75)
    result.save(tmp_path / "no suffix")
    loaded = Result.load(tmp_path / "no suffix")
    assert jax.tree.structure(loaded) == jax.tree.structure(result) and loaded.metadata == result.metadata
    for before, after in zip(jax.tree.leaves(result), jax.tree.leaves(loaded), strict=True):
        np.testing.assert_array_equal(before, after, strict=True)
    assert loaded.metadata["versions"]["jax"] == jax.__version__ and "SQP(" in loaded.metadata["algorithm"]


def test_a_result_of_format_1_opens():
    result = Result.load(SAMPLE)
    assert result.seed.tolist() == [4, 9] and (result.status == Status.CONVERGED).all()
    np.testing.assert_allclose(result.fun, 0.7499)
    np.testing.assert_allclose(result.multipliers, 1, atol=1e-5)
    assert result.history.x.shape == (2, 2, 2) and result.info["iterations"].min() > 1
    assert result.metadata["versions"]["jcopt"] == "0.1.0"


def test_damage_anywhere_is_reported_or_harmless(tmp_path):
    whole, path, reported = SAMPLE.read_bytes(), tmp_path / "result", 0
    flipped = [whole[:i] + bytes([whole[i] ^ 0x5A]) + whole[i + 1 :] for i in range(0, len(whole), 13)]
    for data in [b"", b"text", whole[:100], whole[:-30], *flipped]:
        path.write_bytes(data)
        try:
            loaded = Result.load(path)
        except ValueError as error:
            assert "is damaged" in str(error)
            reported += 1
        else:
            assert jax.tree.all(jax.tree.map(np.array_equal, loaded, Result.load(SAMPLE)))
    assert reported > len(flipped) / 2


def test_a_newer_file_another_kind_and_a_pickle_are_refused(tmp_path):
    path = tmp_path / "file.npz"
    write_archive(path, "result", 99, {}, {})
    with pytest.raises(ValueError, match=r"newer result format version 99.*upgrade"):
        Result.load(path)
    write_archive(path, "checkpoint", 1, {}, {})
    with pytest.raises(ValueError, match="is a jcopt checkpoint, not a jcopt result"):
        Result.load(path)
    header = np.frombuffer(json.dumps({"format": "jcopt result", "version": 1}).encode(), np.uint8)
    np.savez(path, __header__=header, x=np.array([print], object))
    with pytest.raises(ValueError, match="is damaged"):
        Result.load(path)


def test_a_result_of_format_2_opens():
    result = Result.load(SAMPLE.with_name("result-2.npz"))
    assert result.best.variables["dose"] == pytest.approx(0.01, rel=1e-3) and result.derivatives == "finite"
    assert result.metadata["maximize"] and result.status == Status.RUNNING
