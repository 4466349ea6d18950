import math
import re
import sys
import warnings

import libsbml
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom, poisson

import tensir_jax as tj
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse

SPECIES = 'compartment="cell" hasOnlySubstanceUnits="{}" boundaryCondition="{}" constant="false"'
AMOUNT = SPECIES.format("true", "false")


def mathml(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def assignments(kind, attribute, **formulas):
    entries = [f'<{kind} {attribute}="{n}">{mathml(f)}</{kind}>' for n, f in formulas.items()]
    outer = "listOfRules" if kind.endswith("Rule") else f"listOf{kind[0].upper()}{kind[1:]}s"
    return f"<{outer}>{''.join(entries)}</{outer}>"


def rules(**formulas):
    return assignments("assignmentRule", "variable", **formulas)


def initial(**formulas):
    return assignments("initialAssignment", "symbol", **formulas)


def functions(**formulas):
    return assignments("functionDefinition", "id", **formulas)


def document(rate="k * X", extra="", local=""):
    """X -> 2 Y + Sink, in a cell of size 4. Formulas mean the concentration of Y."""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
<model name="Zerfall ä" substanceUnits="item">
<listOfCompartments><compartment id="cell" size="4" constant="true"/></listOfCompartments>
<listOfSpecies>
<species id="X" initialAmount="10" {AMOUNT}/>
<species id="Y" initialConcentration="1.5" {SPECIES.format("false", "false")}/>
<species id="Sink" initialAmount="7" {SPECIES.format("false", "true")}/>
</listOfSpecies>
<listOfParameters>
<parameter id="k" value="0.5" constant="true"/>
<parameter id="c" value="3" constant="true"/>
<parameter id="u" constant="false"/>
</listOfParameters>
{extra}
<listOfReactions><reaction id="split" reversible="false">
<listOfReactants><speciesReference species="X" stoichiometry="1" constant="true"/></listOfReactants>
<listOfProducts>
<speciesReference id="yield" species="Y" stoichiometry="2" constant="true"/>
<speciesReference species="Sink" stoichiometry="1" constant="true"/>
</listOfProducts>
<kineticLaw>{rate if rate.startswith("<") else mathml(rate)}{local}</kineticLaw>
</reaction></listOfReactions>
</model></sbml>"""


LEVEL_2 = f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>
<listOfSpecies><species id="X" compartment="cell" initialAmount="8" substanceUnits="item"/>
</listOfSpecies>
<listOfReactions><reaction id="loss" reversible="false"><listOfReactants>
<speciesReference species="X"><stoichiometryMath>{mathml("1 + 1")}</stoichiometryMath>
</speciesReference></listOfReactants>
<kineticLaw>{mathml("k * X")}<listOfParameters><parameter id="k" value="3"/></listOfParameters>
</kineticLaw></reaction></listOfReactions></model></sbml>"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "model.xml"

    def load(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tj.load_model(path)

    return load


def at_start(model, text=None):
    scope = {**model.start, **model.values, **model.constants}
    return float(evaluate(parse(text or model.reactions[0].rate), scope, np))


def test_the_stochastic_test_suite_loads_or_is_refused(shared):
    paths = sorted((shared / "data" / "sbml-stochastic").glob("*.xml"))
    assert len(paths) >= 31
    for path in paths:
        if "<event" in path.read_text():
            with pytest.raises(tj.ModelError, match=r"has events \(reset\)"):
                tj.load_model(path)
            continue
        model = tj.load_model(path)
        header, first = path.with_name(f"{path.name[:5]}-results.csv").read_text().split()[:2]
        for column, value in zip(header.split(","), first.split(","), strict=True):
            if column.endswith("-mean"):
                assert at_start(model, model.derived.get(column[:-5], column[:-5])) == float(value)
        assert set(model.values) == set(model.parameters)


def test_amounts_concentrations_and_boundaries(load):
    model = load(document("k * X * Y * Sink"))
    assert model.name == "Zerfall ä"
    assert model.start == {"X": 10, "Y": 6, "Sink": 7}
    assert (model.values, model.constants) == ({"k": 0.5}, {"cell": 4})
    assert (model.reactions[0].name, model.reactions[0].change) == ("split", {"X": -1, "Y": 2})
    assert at_start(model) == 0.5 * 10 * 1.5 * 7 / 4


def test_local_parameters_shadow_but_not_inside_rules(load):
    entries = '<localParameter id="k" value="-7"/><localParameter id="own" value="2"/>'
    local = f"<listOfLocalParameters>{entries}</listOfLocalParameters>"
    model = load(document("own - k * u", rules(u="k"), local))
    assert model.values == {"k": 0.5, "own": 2, "split_k": -7}
    assert model.supports == {"split_k": "real"}
    assert at_start(model) == 5.5


def test_rules_are_written_out_and_exposed(load):
    model = load(document("k * u", rules(u="Sink + 1", Sink="c * X")))
    assert list(model.species) == ["X", "Y"]
    assert at_start(model) == 0.5 * 31
    assert at_start(model, model.derived["u"]) == 31
    assert at_start(model, model.derived["Sink"]) == 30 * 4


def test_initial_assignments_keep_their_tie_to_parameters(load):
    model = load(document("u * X", initial(u="k * X + time", X="2 * c", Y="X")))
    assert model.start == {"X": 6, "Y": 24, "Sink": 7}
    scope = {"k": 10.0, "c": 3.0, "X": 1.0}
    assert evaluate(parse(model.reactions[0].rate), scope, np) == 60


def test_functions_bind_their_own_arguments(load):
    defined = functions(f="lambda(X, k, X - k)", g="lambda(a, b, f(b, a + 1)^2)")
    assert at_start(load(document("g(k, X)", defined))) == 8.5**2


def test_conversion_factors_and_stoichiometries_are_constants(load):
    text = document("c * yield * X", initial(**{"yield": "4 * k"}))
    model = load(text.replace('<species id="Y"', '<species id="Y" conversionFactor="c"'))
    assert model.reactions[0].change == {"X": -1, "Y": 6}
    assert (model.parameters, at_start(model)) == ((), 60)
    model = load(text.replace("<model", '<model conversionFactor="c"'))
    assert model.reactions[0].change == {"X": -3, "Y": 6}


SOURCE = document("k * Sink * cell").replace('initialAmount="7"', 'initialAmount="AMOUNT"')
SOURCE = SOURCE.replace('<speciesReference species="X" stoichiometry="1" constant="true"/>', "")
SOURCE = re.sub('<species id="X".*|</?listOfReactants>', "", SOURCE)


@pytest.mark.parametrize("amount", [3, pytest.param(0.5, marks=pytest.mark.slow)])
def test_a_source_is_any_amount_and_needs_no_column(load, amount):
    model = load(SOURCE.replace("AMOUNT", repr(amount)))
    assert {**model.constants, **model.start}["Sink"] == amount
    data = tj.Series([0, 1, 2, 3], {"Y": [0, 4, np.nan, 10]})
    found = tj.likelihood(model, data).pointwise({"k": 2 / amount})
    np.testing.assert_allclose(found, poisson.logpmf([2, 3], [2, 4]), rtol=1e-9)


@pytest.mark.slow
def test_a_source_needs_no_column_or_start_in_the_filter(load):
    model = load(SOURCE.replace("AMOUNT", "3"))
    options = {"observe": {"Y": tj.observe.Exact("Y")}, "start": {"Y": 0}, "start_time": 0}
    loglik = tj.likelihood(model, tj.Series([1], {"Y": [4]}), **options)
    assert loglik({"k": 0.5}) == pytest.approx(poisson.logpmf(2, 1.5))
    gappy = tj.Series([0, 1, 2], {"X": [3, np.nan, 1], "Y": [0, 2, 4]})
    loglik = tj.likelihood(load(document("k * X * Sink * cell")), gappy)
    survives = math.exp(-0.7)
    expected = binom.logpmf([2, 1], [3, 2], survives)
    np.testing.assert_allclose(loglik.pointwise({"k": 0.1}), expected, rtol=1e-9)


@pytest.mark.parametrize("amount", [0.5, 1e30])
def test_a_source_that_is_no_count_is_a_constant(load, amount):
    model = load(SOURCE.replace("AMOUNT", repr(amount)))
    assert (list(model.species), model.constants["Sink"]) == (["Y"], amount)
    assert at_start(model) == 0.5 * amount


def test_a_column_for_a_source_still_counts(load):
    model = load(SOURCE.replace("AMOUNT", "3"))
    loglik = tj.likelihood(model, tj.Series([0, 1, 3], {"Y": [0, 4, 10], "Sink": [5, 5, 5]}))
    assert loglik({"k": 0.4}) == pytest.approx(poisson.logpmf([2, 3], [2, 4]).sum())


def test_a_sink_that_no_formula_uses_needs_no_amount(load):
    assert list(load(document().replace('initialAmount="7"', "")).species) == ["X", "Y"]
    with pytest.raises(tj.ModelError, match="Sink has no initial amount"):
        load(document("Sink").replace('initialAmount="7"', ""))


UNIT = '<unit kind="item" exponent="1" scale="0" multiplier="1"/>'
VERSION_1 = (
    document("k * X * (X - 1) * (1 - Y / c)")
    .replace("version2", "version1")
    .replace('version="2"', 'version="1"')
    .replace('reversible="false"', 'reversible="false" fast="false"')
    .replace(
        'substanceUnits="item">',
        'substanceUnits="n"><annotation><a:listOfSpecies xmlns:a="urn:a"><a:species/>'
        '</a:listOfSpecies></annotation><listOfUnitDefinitions><unitDefinition id="n">'
        f"<listOfUnits>{UNIT}</listOfUnits></unitDefinition></listOfUnitDefinitions>",
    )
)
OMISSIBLE = re.compile(
    r' ((constant|boundaryCondition|hasOnlySubstanceUnits|reversible|fast)="false"|constant="true"'
    r'|compartment="cell"|exponent="1"|scale="0"|multiplier="1"|level="3"|version="1")'
)


@given(st.sets(st.sampled_from([m.span() for m in OMISSIBLE.finditer(VERSION_1)]), min_size=1))
def test_omitted_attributes_get_their_usual_defaults(load, spans):
    text = VERSION_1
    for start, end in sorted(spans, reverse=True):
        text = text[:start] + text[end:]
    with pytest.warns(tj.TensirWarning, match="omits required attributes") as caught:
        model = load(text)
    assert model == load(VERSION_1)
    assert (len(caught), caught[0].filename) == (1, __file__)
    for start, end in spans:
        assert VERSION_1[start:end].partition("=")[0] in str(caught[0].message)


@pytest.mark.parametrize("rate", ["k * X - c * Y", "cell * (X - Y / c)", "f(X, Y)", "u"])
def test_a_net_rate_is_not_assumed_to_be_irreversible(load, rate):
    text = document(rate, functions(f="lambda(a, b, a - 2 * b)") + rules(u="k * X - c"))
    with pytest.raises(tj.ModelError, match=r"look like net rates.*\(split\)"):
        load(text.replace(' reversible="false"', ""))


def test_defaults_hide_no_other_fault(load):
    text = OMISSIBLE.sub("", VERSION_1).replace('<parameter id="c"', '<parameter odd="1" id="c"')
    with pytest.raises(tj.ModelError, match="Line 12 is not valid SBML"):
        load(text)


def test_errors_in_a_package_that_is_not_read_only_warn(load):
    space = "http://www.sbml.org/sbml/level3/version1/layout/version1"
    layout = "<layout:listOfLayouts><layout:layout/></layout:listOfLayouts>"
    package = f'<sbml xmlns:layout="{space}" layout:required="false"'
    text = document(extra=layout).replace("<sbml", package)
    with pytest.warns(tj.TensirWarning, match="errors in the optional package layout"):
        assert load(text) == load(document())
    with pytest.raises(tj.ModelError, match="not valid SBML"):
        load(text.replace('initialAmount="10"', 'initialAmount="ten"'))


def test_level_2(load):
    model = load(LEVEL_2)
    assert (model.reactions[0].change, at_start(model)) == ({"X": -2}, 12)
    with pytest.warns(tj.TensirWarning, match="read as counts"):
        assert load(LEVEL_2.replace(' substanceUnits="item"', "")) == model
    with pytest.raises(tj.ModelError, match=r"reversible reactions \(loss\)"):
        load(LEVEL_2.replace('reversible="false"', ""))
    with pytest.raises(tj.ModelError, match=r"fast reactions \(loss\)"):
        load(LEVEL_2.replace("<reaction ", '<reaction fast="true" '))


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("X - (c - k) / (c * -k)", 10 + 2.5 / 1.5),
        ("(-c)^2 + -c^2 + 2^-c + (c^2)^k", 3.125),
        ("root(3, X) + sqrt(c)", 10 ** (1 / 3) + 3**0.5),
        ("ln(X) + log10(c) + log(2, c + X)", math.log(10) + math.log10(3) + math.log2(13)),
        ("tan(k + 1) + sinh(k - 1) + cosh(-k)", math.tan(1.5) + math.sinh(-0.5) + math.cosh(0.5)),
        ("ceil(k) + floor(k) + abs(-c) + exp(k) * pi", 4 + math.exp(0.5) * math.pi),
        ("min(X, c, 4) + max(k, 1e-3) + avogadro / 1e23", 3.5 + 6.02214179),
        ("piecewise(1, X < c, 2, X > c && k != 1, 3)", 2),
        ("piecewise(1, X < c || !(k <= 1), 2, xor(true, X >= c), 3)", 3),
        ("piecewise(1, lt(k, X, c), 2, implies(false, false), 3)", 2),
        (" + ".join(["X"] * 1000), 10_000),
    ],
    ids=lambda value: str(value)[:20],
)
def test_formulas(load, formula, value):
    assert at_start(load(document(formula))) == pytest.approx(value, rel=1e-14)


def test_the_time_in_a_rate_and_in_a_rule(load):
    model = load(document("u * X", rules(u="k * time")))
    assert model.time == "t" and model.parameters == ("k",) and "t" in model.derived["u"]
    same = load(document("k * 3 * X"))
    box = dict.fromkeys(model.species, (0, 2))
    p = np.random.default_rng(0).random((3,) * len(box))
    found = model.operator(model.values, box=box, time=3) @ p
    np.testing.assert_allclose(found, same.operator(same.values, box=box) @ p)


EVENT = f"""<listOfEvents><event id="dose" useValuesFromTriggerTime="true">
<trigger initialValue="true" persistent="true">{mathml("time > 1")}</trigger>
</event></listOfEvents>"""
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
REFUSED = {
    r"events \(dose\)": document(extra=EVENT),
    "a delay": document("delay(X, 1)"),
    r"rate rules \(u\)": document(extra=assignments("rateRule", "variable", u="1")),
    "algebraic rules": document(extra=assignments("algebraicRule", "id", a="u - 1")),
    "constraints": document(extra=assignments("constraint", "id", a="X > 0")),
    "variable stoichiometry of Y in": document(extra=rules(**{"yield": "time"})),
    "rateOf": document("rateOf(X)"),
    "factorial": document("factorial(X)"),
    "no otherwise": document("piecewise(1, X > 0)"),
    "the number inf": document("X * INF"),
    "reversible": document().replace('reversible="false"', 'reversible="true"'),
    "fractional stoichiometry of Y": document().replace('metry="2"', 'metry="2.5"'),
    "variable stoichiometry of Y": document(extra=rules(**{"yield": "X"})),
    "stoichiometry of Y in split is not set": document().replace('stoichiometry="2"', ""),
    "fractional initial amount of Y": document().replace('"1.5"', '"1e-20"'),
    "X has no initial amount": document().replace('initialAmount="10"', ""),
    "start count of X is -1": document().replace('initialAmount="10"', 'initialAmount="-1"'),
    "size of cell": document().replace('size="4"', ""),
    "units of mole": document().replace('"item"', '"mole"'),
    "required package comp": document().replace("<sbml ", f"<sbml {COMP} "),
    "not Level '1'": document().replace('level="3"', 'level="1"'),
    "Version '0' of SBML is not known": LEVEL_2.replace('version="4"', 'version="0"'),
    "not what xmlns says": LEVEL_2.replace('level="2" version="4"', 'level="3" version="1"'),
    "no kinetic law": re.sub("(?s)<kineticLaw>.*</kineticLaw>", "", document()),
    "'Z' is used but not defined": document("Z"),
    "changes X, which is constant or has a rule": document(extra=rules(X="1")),
    "defined or assigned twice": document().replace('id="c"', 'id="X"'),
    "definition of u is circular": document("u", rules(u="u + 1")),
    "not valid SBML": document(extra="<listOfSurprises/>"),
    "not well-formed": document()[:-20],
    "not SBML": "<html></html>",
    "no entities": '<!DOCTYPE sbml [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><sbml>&b;</sbml>',
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(load, message):
    with pytest.raises(tj.ModelError, match=message):
        load(REFUSED[message])


def test_formulas_that_blow_up_are_refused(load):
    def tower(first, body):
        steps = {f"f{i + 1}": f"lambda(x, {body.format(f'f{i}')})" for i in range(45)}
        return document("f45(X)", functions(f0=first, **steps))

    def plain(body):
        return document(f'<math xmlns="http://www.w3.org/1998/Math/MathML">{body}</math>')

    for text in (
        tower("lambda(x, x + x)", "{0}({0}(x))"),
        tower("lambda(x, x)", "{0}({0}(x))"),
        document("f(X)", functions(f="lambda(x, f(x))")),
        plain("<apply><minus/>" * 50_000 + "<ci>X</ci>" + "</apply>" * 50_000),
        plain("<apply><plus/>" + "<ci>X</ci>" * 150_000 + "</apply>"),
    ):
        with pytest.raises(tj.LimitError, match="Simplify"):
            load(text)


@pytest.mark.parametrize("encoding", ["utf-16", "iso-8859-1", "windows-1252"])
def test_declared_encodings(load, encoding):
    assert load(document().replace("UTF-8", encoding).encode(encoding)) == load(document())


def test_a_missing_library_is_explained(load, monkeypatch):
    text = document()
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(tj.ModelError, match=r"tensir-jax\[sbml\]"):
        load(text)


RICH = document(
    "f(u, k) * piecewise(1, X > 2, root(3, Y))",
    functions(f="lambda(a, b, a * b)") + initial(X="2 * c") + rules(u="log(2, Y + 1)"),
    '<listOfLocalParameters><localParameter id="k" value="2"/></listOfLocalParameters>',
)
WORDS = st.sampled_from(["", "X", "u", "f", "cell", "split", "0", "-1", "NaN", "INF", "true", "é"])


@settings(max_examples=500)
@given(st.sampled_from([RICH, LEVEL_2]), st.data())
def test_only_our_errors_come_out(load, text, data):
    for _ in range(data.draw(st.integers(1, 3))):
        pattern, new = data.draw(
            st.tuples(st.just(r'(?<==")[\w.]+(?=")|(?<=> )\w+(?= <)'), WORDS)
            | st.tuples(st.just(r' \w+="[\w.]+"'), st.just(""))
            | st.tuples(
                st.just(r"<\w+/>|<(ci|cn|math|bvar|piece)\b(?s:.*?)</\1>"),
                st.sampled_from(["", "<apply/>", "<lambda/>", "<piecewise/>", "<not/>", "<pi/>"]),
            )
        )
        spans = [found.span() for found in re.finditer(pattern, text)]
        start, end = data.draw(st.sampled_from(spans or [(0, 0)]))
        text = text[:start] + new + text[end:]
    with warnings.catch_warnings(action="ignore", category=tj.TensirWarning):
        try:
            model = load(text)
        except tj.TensirError:
            return
    assert set(model.start) == set(model.species)
