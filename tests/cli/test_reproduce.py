from pathlib import Path

import pytest


def test_offline_it_says_how_to_supply_the_file(cli, monkeypatch):
    def offline(*_, **__):
        raise ConnectionError

    monkeypatch.setattr("pooch.retrieve", offline)
    cli("reproduce").refused("reproduce --data FILE")
    cli("fit austria").refused("fit FILE --population 8932664")
    assert not Path("reproduction").exists()


def test_a_file_without_the_six_months_is_refused(cli):
    Path("short.csv").write_text("date,S,I\n2020-03-01,90,1\n2020-03-02,89,2\n")
    cli("reproduce --data short.csv").refused("2020-09-01")


@pytest.mark.lengthy
def test_the_study_agrees_with_the_published_one(cli, shared, reference):
    result = cli(
        "reproduce --only study --json --data", shared / "data" / "austria-covid19.csv"
    ).json
    for window, month in zip(result["windows"], reference("austria"), strict=True):
        assert (window["first"], window["last"]) == (month["first"], month["last"])
        assert window["least_squares"] == pytest.approx(month["least_squares"], abs=1e-5)
        assert any("too narrow" in note for note in window["warnings"])
        for name, found in window["posterior"].items():
            mean, sd = (month["published_posterior"][f"{x}_log_{name}"] for x in ("mean", "sd"))
            assert found["log_mean"] == pytest.approx(mean, abs=0.15 * sd)
            assert found["log_sd"] == pytest.approx(sd, rel=0.1)
            assert found["ess_bulk"] > 1000
            assert found["r_hat"] < 1.01
    assert [Path(path).read_bytes()[:4] for path in result["figures"]] == [b"\x89PNG"] * 2
