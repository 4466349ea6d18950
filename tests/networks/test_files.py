import codecs
import dataclasses
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensir_jax as tj

FIXTURES = Path(__file__).parent / "fixtures"
TEXT = (FIXTURES / "version-1.toml").read_text(encoding="utf-8")
MODEL = tj.Network(
    {"S": 100, "I": None},
    [
        tj.Reaction({"S": -1, "I": 1}, "β * (1 - shield) * S * I / N", name="infection"),
        tj.Reaction({"I": -1}, "alpha * I"),
    ],
    {"N": 100},
    name="Grippe à l'école",
    population=100,
    supports={"shield": "unit"},
    start={"S": 97, "I": 3},
    values={"β": 1.5, "alpha": 0.5},
    derived={"R": "N - S - I"},
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("models") / "model.toml"


def load(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return tj.load_model(path)


def round_trip(model, path):
    tj.save_model(model, path, overwrite=True)
    return tj.load_model(path)


def test_version_1_loads():
    assert tj.load_model(FIXTURES / "version-1.toml") == MODEL
    neurons = tj.load_model(str(FIXTURES / "version-1-glauber.toml"))
    assert neurons == tj.models.glauber(["V1 #3", "V1 #7"], rate=0.25)


def test_every_field_round_trips(path):
    noise = {"w": tj.noise.Brownian(0.5), "v": tj.noise.OrnsteinUhlenbeck("2 * sd", "tau")}
    parts = {"alive": ["S", "I"], "cases": {"0_4": "infection"}}
    model = dataclasses.replace(MODEL, time="t", noise=noise, parts=parts, empty=["I"])
    back = round_trip(model, path)
    for field in dataclasses.fields(tj.Network):
        assert getattr(model, field.name), "the example must use every field"
        assert getattr(back, field.name) == getattr(model, field.name)


@pytest.mark.parametrize("name", tj.models.__all__)
def test_built_in_models_round_trip(name, path):
    arguments = [[(0, 1), (1, 2)]] if name.startswith("contact") else [7] * (name != "bursty")
    model = getattr(tj.models, name)(*arguments)
    assert round_trip(model, path) == model
    assert path.read_text().startswith(f"version = {3 if name == 'bursty' else 1}")


BURSTS = """version = 3
species = { M = inf }
noise = { w = { law = "OrnsteinUhlenbeck", sd = "sd", tau = 2 } }
reactions = [{ change = { M = { law = "Geometric", mean = "b" } }, rate = "k * exp(w)" }]
"""


def test_version_3_loads(path):
    noise = {"w": tj.noise.OrnsteinUhlenbeck("sd", 2)}
    burst = tj.Reaction({"M": tj.Geometric("b")}, "k * exp(w)")
    assert load(path, BURSTS) == tj.Network({"M": None}, [burst], noise=noise)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 3", "version = 2", "noise is part of version 3"),
        (BURSTS.rpartition("reactions")[0], "version = 1\nspecies.M = 9\n", "A burst is part of"),
        ('"Geometric"', '"Poisson"', "Unknown law 'Poisson'"),
        (", tau = 2", "", 'as { law = "OrnsteinUhlenbeck", sd = "...", tau'),
        ('mean = "b"', "mean = [1]", "number or text"),
        ("tau = 2", "tau = [2]", "must be text"),
        ("version = 3", "version = 3\nempty = 1", "list of species"),
        ("version = 3", "version = 3\nparts.A = [[1]]", "cannot name a part"),
    ],
)
def test_faults_in_the_keys_of_version_3(path, old, new, message):
    with pytest.raises(tj.ModelError, match=message):
        load(path, BURSTS.replace(old, new))


@given(st.text(min_size=1), st.floats(-1e300, 1e300))
def test_any_text_and_number_round_trips(path, text, number):
    model = dataclasses.replace(MODEL, name=text, constants={"N": number})
    assert round_trip(model, path) == model
    tumours = tj.models.mutual_hazard([text])
    assert round_trip(tumours, path) == tumours


def test_observation_rates_are_saved_in_version_3(path):
    observed = tj.models.mutual_hazard(["A", "B"], observation=True)
    classical = tj.models.mutual_hazard(["A", "B"])
    assert round_trip(classical, path) == classical
    assert path.read_text() == 'version = 1\nfamily = "mutual_hazard"\nvariables = ["A", "B"]\n'
    assert round_trip(observed, path) == observed != classical
    text = path.read_text()
    assert text.startswith("version = 3\n") and text.endswith("observation = true\n")
    assert load(path, text.replace("true", "false")) == classical
    for old, new, message in [
        ("version = 3", "version = 2", "Write version = 3"),
        ("true", '"true"', "without quotes"),
        ("true", "1", "observation = true"),
        ("mutual_hazard", "glauber", "observation"),
        ('"B"', "true", "number or text"),
    ]:
        with pytest.raises(tj.ModelError, match=message):
            load(path, text.replace(old, new))


def test_saving_refuses_and_leaves_files_alone(tmp_path):
    path = tmp_path / "model.toml"
    tj.save_model(MODEL, path)
    with pytest.raises(tj.StorageError, match="exists already"):
        tj.save_model(tj.models.sir(5), path)
    decay = tj.Reaction({"X": -1}, lambda counts, params: counts["X"], name="decay")
    with pytest.raises(tj.ModelError, match="decay is a function"):
        tj.save_model(tj.Network({"X": 3}, [decay]), path, overwrite=True)
    with pytest.raises(tj.ModelError, match="was changed"):
        tj.save_model(dataclasses.replace(tj.models.glauber(2), name="mine"), path, overwrite=True)
    with pytest.raises(tj.ModelError, match="and then a path"):
        tj.save_model(path, MODEL)
    with pytest.raises(tj.StorageError, match="not as SBML"):
        tj.save_model(MODEL, tmp_path / "model.xml")
    assert list(tmp_path.iterdir()) == [path]
    assert tj.load_model(path) == MODEL


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(path, encoding, newline):
    assert load(path, TEXT.replace("\n", newline).encode(encoding)) == MODEL


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1\n", "", "version = 1"),
        ("version = 1\n", "version = true\n", "version = 1"),
        ("version = 1\n", "version = 4\nnovelty = 1\n", "version 4 .* Upgrade"),
        ("[constants]", "[constant]", "Unknown key 'constant'. Did you mean 'constants'"),
        ('rate = "alpha', 'delay = 1\nrate = "alpha', "Reaction 2: Unknown key 'delay'"),
        ('rate = "alpha * I"', "", "Reaction 2: It needs"),
        ("alpha * I", "__import__('os')", "Reaction 2: In the expression"),
        ("alpha * I", "9**9**9", "overflow"),
        ("S = 97", "S = true", "'S' must be a number or text"),
        ("S = 97", "S = 2020-01-01", "'S' must be a number or text"),
        ("S = 97", "S = 9.5", "whole number"),
        ("S = 97", "S = 0x" + "f" * 5000, "too large"),
        ("S = 97", "S = " + "9" * 5000, "valid TOML"),
        ("I = inf", "I = nan", "limit of I"),
        ("alpha = 0.5", "alpha = 0,5", "line 15"),
        ("alpha = 0.5", "alfa = 0.5", "Unknown parameter 'alfa'"),
        ("S = 97", "S = " + "[" * 10_000, "nested too deeply"),
        ("S = 97", "a." * 100_000 + "b = 1", "nested too deeply"),
        ("version = 1\n", 'version = 1\nfamily = "ising"\n', "Unknown family 'ising'"),
        ("version = 1\n", 'version = 1\nfamily = "glauber"\n', "Unknown key 'name'"),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_are_named(path, old, new, message):
    with pytest.raises(tj.ModelError, match=rf"model\.toml: .*{message}"):
        load(path, TEXT.replace(old, new))


def test_files_that_are_no_models(path):
    for content, message in [
        (b"", "is empty"),
        (TEXT.replace("β", "b").encode("cp1252"), "Line 3 is not utf-8"),
        (codecs.BOM_UTF16_LE + b"v", "not utf-16"),
        (b"PK\x03\x04", "archive"),
    ]:
        with pytest.raises(tj.ModelError, match=message):
            load(path, content)
    for wrong in (path.parent, path.parent / "absent", 3, "a\0b"):
        with pytest.raises(tj.ModelError, match="path"):
            tj.load_model(wrong)


def test_limits(path):
    with pytest.raises(tj.LimitError, match="max_size"):
        load(path, TEXT + " " * 2_000_000)
    assert tj.load_model(path, max_size=3e6) == MODEL
    with pytest.raises(tj.LimitError, match="species has 3,001 entries"):
        load(path, TEXT.replace("I = inf", "\n".join(f"X{i} = 1" for i in range(3000))))


VALUES = st.recursive(
    st.sampled_from(
        ["0", "-1", "1.5", "inf", "-inf", "nan", "1e400", "true", "07:32:00", '""', '"S"', '"real"']
    ),
    lambda inner: (
        st.lists(inner, max_size=2).map(lambda parts: f"[{', '.join(parts)}]")
        | inner.map(lambda value: f"{{ S = {value} }}")
    ),
    max_leaves=4,
)


@settings(max_examples=500)
@given(st.sampled_from(sorted(FIXTURES.glob("*.toml"))), st.data())
def test_only_our_errors_come_out(path, fixture, data):
    lines = fixture.read_bytes().splitlines()
    for _ in range(data.draw(st.integers(1, 3))):
        index = data.draw(st.integers(1, len(lines) - 1))
        key = lines[index].partition(b"=")[0].strip(b"[]")
        assigned = VALUES.map(lambda value, key=key: key + b"= " + value.encode())
        lines[index] = data.draw(assigned | st.sampled_from(lines) | st.binary(max_size=8))
    try:
        model = load(path, b"\n".join(lines))
    except tj.TensirError:
        return
    assert round_trip(model, path) == model
