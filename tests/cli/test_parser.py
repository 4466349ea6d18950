import inspect
import subprocess
import sys
from argparse import ArgumentTypeError

from hypothesis import given
from hypothesis import strategies as st

import tensir_jax as tj
from tensir_jax.cli import argument_types, runtime
from tensir_jax.cli.parser import build_parser


def test_help_and_usage_errors_import_nothing_slow():
    script = """
import sys
from tensir_jax.cli.main import main
assert main(["fit", "--help"]) == main(["--version"]) == 0
assert main([]) == main(["fit", "eyam", "--draws", "-1"]) == 2
assert not {"jax", "numpy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_every_option_of_the_reader_is_a_flag():
    options = set(inspect.signature(tj.read_series).parameters) - {"source"}
    assert options <= set(vars(build_parser().parse_args(["fit", "x"])))


def test_specs():
    assert argument_types.times("0:0.3:0.1") == [0, 0.1, 0.2, 0.3]
    assert argument_types.times("2:4") == argument_types.times("2,3,4") == [2, 3, 4]
    assert (
        argument_types.whole(1)("8,932,664") == argument_types.whole(1)("8.932664e6") == 8_932_664
    )
    assert argument_types.named_call("new cases = Normal(max(I, 1) * (S == 0), sd=2)") == (
        "new cases",
        ("Normal", ("max(I, 1) * (S == 0)",), {"sd": "2"}),
    )


@given(st.lists(st.sampled_from([*"aI01-.,:=() '", "1e999", "1e-999999", "nan", "snan"])))
def test_any_text_is_read_or_refused(parts):
    for reader in (
        argument_types.times,
        argument_types.numbers,
        argument_types.named_call,
        argument_types.breaks,
        argument_types.whole(0),
    ):
        try:
            assert reader("".join(parts)) is not None
        except ArgumentTypeError as error:
            assert str(error)


def test_the_cache_folder(monkeypatch, tmp_path):
    monkeypatch.delenv("TENSIR_CACHE_DIR", raising=False)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    if sys.platform == "linux":
        assert runtime.cache_folder() == str(tmp_path / "tensir-jax" / "jax")
    for name in ("JAX_COMPILATION_CACHE_DIR", "TENSIR_CACHE_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
        assert runtime.cache_folder() == str(tmp_path / name)
    (tmp_path / "file").touch()
    monkeypatch.setenv("TENSIR_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert runtime.cache_folder() is None
