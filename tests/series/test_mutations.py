"""A table of mutations gives the same events however it is saved."""

import io

import numpy as np
import pandas as pd
import pytest

import tensir_jax as tj
from tensir_jax.cli.inputs import read_inputs
from tensir_jax.cli.parser import build_parser

GENES = {"TP53": [1, 1, 0, 0], "T": [0, 1, 0, 1], "Δ9p": [0, 0, 1, 1]}
FRAME = pd.DataFrame(GENES, index=pd.Index(["a", "b", "c", "d"], name="sample"))


def worded(yes, no):
    return FRAME.map(lambda value: yes if value else no)


def workbook(frame):
    frame.to_excel(file := io.BytesIO())
    return file.getvalue()


FORMS = {
    "plain": FRAME.to_csv(),
    "no names": FRAME.to_csv(index=False),
    "numbered": FRAME.reset_index().to_csv(),
    "names last": FRAME.reset_index().iloc[:, ::-1].to_csv(index=False),
    "numbers last": FRAME.assign(patient=[7, 8, 9, 11]).to_csv(index=False),
    "remarks": FRAME.assign(sex=["F", "M", "F", "M"], site=["x", "x", "", "y"]).to_csv(),
    "utf-16": FRAME.to_csv(sep="\t").encode("utf-16"),
    "decimal comma": FRAME.astype(float).to_csv(sep=";", decimal=","),
    "title and total": f"Cohort 1, all\n\n{FRAME.to_csv()}Total,2,2,2\nSource: us\n",
    "R": worded("TRUE", "FALSE").to_csv(sep=" ", index_label=False, quoting=1),
    "R, numbered": FRAME.set_axis([1, 2, 3, 4]).to_csv(sep="\t", index_label=False),
    "R, with samples": FRAME.reset_index().to_csv(sep="\t", index_label=False),
    "R, through a spreadsheet": FRAME.to_csv(index_label=False).replace("Δ9p", "Δ9p,"),
    "units": FRAME.to_csv().replace("Δ9p", "Δ9p\n,-,-,-"),
    "German": worded("WAHR", "FALSCH").to_csv(sep=";"),
    "yes and no": worded("Yes", "No").to_csv(),
    "letters": worded("T", "F").to_csv(),
    "workbook": workbook(FRAME.astype(bool)),
}


@pytest.fixture
def inputs(tmp_path):
    def read(content, *words):
        path = tmp_path / "m.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        words = ["fit", str(path), "--model", "mutual-hazard", *words]
        _, (events,), options, _ = read_inputs(build_parser().parse_args(words))
        return {name: values.tolist() for name, values in events.items()}, options["times"]

    return read


@pytest.mark.parametrize("form", FORMS)
def test_form(inputs, form):
    assert inputs(FORMS[form]) == (GENES, None)


def test_ages_filters_and_the_report(inputs, capsys):
    content = FRAME.assign(age=[0.5, 2, 2, 3], site=list("xxxy")).to_csv(sep=";", decimal=",")
    events, ages = inputs(content, "--time", "Age", "--where", "site=x")
    assert (events["TP53"], ages.tolist()) == ([1, 1, 0], [0.5, 2, 2])
    out, err = capsys.readouterr()
    assert out == ""
    assert err.endswith("events: 'TP53', 'T', 'Δ9p'; time = 'age'; ignored: 'sample', 'site'.\n")
    assert inputs(content, "--columns", "p53=tp53", "--quiet")[0] == {"p53": GENES["TP53"]}
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,A,B\na,1,0\nb,1,0,1\nc,0,0", "row 3 has 4 cells"),
        ("id,A,B\na,1,0\nb,1\nc,0,0", "row 3 has 2 cells"),
        ("sample,A,B\na,1,0,1\nb,1,0,1", "row 2 has 4 cells"),
        ("id,A,B\na,1,0\nb,2,0\nc,0,0\nd,0,0", "row 3 has '2' under 'A'.*--columns"),
        ("id,A,B\na,1,0\nb,1,1\nc,NA,NA", "row 4 has 'NA' under 'A'"),
        ("id,A,B\na,TRUE,0\nb,maybe,1\nc,?,1", "row 3 has 'maybe'"),
        ("id,A,A\na,1,0\nb,1,1", "Several columns could be 'A'"),
    ],
)
def test_refusals(inputs, content, message):
    with pytest.raises(tj.DataError, match=message):
        inputs(content)


def test_a_frame_may_hold_words():
    model, params = tj.models.mutual_hazard(["TP53"]), {"theta": np.log([[3.0]])}
    loglik = tj.likelihood(model, worded("TRUE", "FALSE"))
    assert loglik(params) == pytest.approx(2 * np.log(3 / 4) + 2 * np.log(1 / 4))
    with pytest.raises(tj.DataError, match="row 2, 'TP53' is missing"):
        tj.likelihood(model, pd.DataFrame({"TP53": [True, None]}, dtype="boolean"))
