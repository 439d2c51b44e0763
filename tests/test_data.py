import numpy as np
import pytest

import jaxqd as qd
from jaxqd.data import _reading

CLEAN = "count,frequency\n0,1500\n1,63\n2,29\n"


def read(tmp_path, content):
    path = tmp_path / "counts.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return qd.read_counts(path)


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        ([], "empty"),
        ([1, -2], "position 1 is negative"),
        ([1, 2.5], "fractional"),
        ([1, np.nan], "NaN"),
        ([1, None], "NaN"),
        ([np.inf], "infinite"),
        ([2**53 + 1], "too large"),
        (["one"], "must be numbers"),
        ([[1, 2], [3, 4]], "one-dimensional"),
        (np.ma.array([1, 2], mask=[0, 1]), "masked"),
    ],
)
def test_bad_observations(x, cause):
    with pytest.raises(ValueError, match=cause):
        qd.Counts.from_observations(x)


@pytest.mark.parametrize(
    ("frequencies", "cause"),
    [([0, 0], "empty"), ([3, -1], "negative"), ([np.nan, 1], "NaN"), ([1], "2 values but 1")],
)
def test_bad_frequencies(frequencies, cause):
    with pytest.raises(ValueError, match=cause):
        qd.Counts.from_table([0, 1], frequencies)


def test_repeats_are_added():
    counts = qd.Counts.from_table([4, 1, 4], [2, 3, 5])
    assert (list(counts.values), list(counts.frequencies), counts.n) == ([1, 4], [3, 7], 10)


def test_shipped_data():
    sizes = {name: qd.datasets.load(name).n for name in qd.datasets.names()}
    assert sizes == {
        "federalist_may": 262,
        "horse_kicks": 200,
        "poisson_samples": 500_000,
        "saxony_boys": 6115,
        "seal_policies": 2000,
    }
    with pytest.raises(ValueError, match="horse_kicks"):
        qd.datasets.load("horse")
    with pytest.raises(ValueError, match="20, 30"):
        qd.datasets.load("seal_policies", age=25)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").upper(),
        CLEAN.replace(",", "\t"),
        '\n"Frequency", "Count"\n\n63.0, 1\n,\n1.5e3, 0\n29,2\n',
        "count,frequency,région\n0,1000,é\n0,500,b\n1,63,c\n2,29,\n".encode("cp1252"),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert repr(read(tmp_path, content)) == "Counts({0: 1500, 1: 63, 2: 29}, n=1592)"


@pytest.mark.parametrize("cell", ["3+", ">=3", "≥ 3"])
def test_open_last_cell(tmp_path, cell):
    counts = read(tmp_path, f"{CLEAN}{cell},4\n")
    assert (counts.open_last, counts.values[-1], counts.n) == (True, 3, 1596)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("count,frequency\n", "empty"),
        ("0,12\n1,3\n", "first line must name"),
        (CLEAN + "3,\n", "line 5: the frequency is missing"),
        (CLEAN + "Total,1592\n", "line 5: the count is not a number"),
        (CLEAN + "3,1,200\n", "line 5 has 3 cells"),
        (CLEAN + "3,1.200\n", "thousands separator"),
        (CLEAN + "-3,1\n", "line 5: the count is negative"),
        (CLEAN + "3.5,1\n", "line 5: the count is fractional"),
        (CLEAN + "2+,1\n", "overlaps"),
        (b"PK\x03\x04\0\0", "not a text file"),
    ],
)
def test_bad_files(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content)


def test_size_limit(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(_reading.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 256 MiB"):
        qd.read_counts(path)
