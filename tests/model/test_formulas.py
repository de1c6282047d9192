"""Rates that are arithmetic on parameters, against Python's arithmetic and the integrals of hazards."""

import math
import pickle
import random

import networkx as nx
import numpy as np
import pytest
from scipy import integrate, stats

import mpsepi as me
from mpsepi.model.formulas import parse_formula, spelt, value_of
from mpsepi.runs.fingerprint import fingerprint
from mpsepi.runs.problem import pose

PAIR = nx.Graph([("ash", "birch")])
PEOPLE = nx.empty_graph(2)
nx.set_node_attributes(PEOPLE, {0: "child", 1: "adult"}, "age")


def infection(rate, **parameters):
    return me.Model([f"I + S -> I + I : {rate}"], **parameters)


def recovery(rate, **parameters):
    return me.Model([f"I -> R : {rate}"], ["I", "R"], **parameters)


def infected(model, graph, start, time, method="exact", **options):
    return me.evolve(model, graph, start, [time], method=method, **options).marginals.sel(compartment="I").values[0]


def random_formula(draw, depth):
    """Without needless brackets, so that precedence matters."""
    if not depth:
        return draw.choice(["a", "b", "2.", "0.5", "1e-1"])
    left, right = random_formula(draw, depth - 1), random_formula(draw, draw.randrange(depth))
    forms = [f"{left}{sign}{right}" for sign in ("+", " - ", "*", " / ", "**", "* -", "**-")]
    return draw.choice([*forms, f"({left})", f"-{left}", *(f"{name}({left})" for name in ("exp", "log", "sqrt"))])


def test_random_formulas_have_the_values_that_python_gives_them():
    draw, values, compared = random.Random(0), {"a": 0.7, "b": 1.9}, 0
    for text in (random_formula(draw, 4) for _ in range(400)):
        assert parse_formula(spelt(text)) == parse_formula(text) and spelt(spelt(text)) == spelt(text)
        found = value_of(parse_formula(text), values)
        try:
            expected = eval(text, vars(math) | values)
        except (ArithmeticError, ValueError, TypeError):
            expected = math.nan
        is_real = isinstance(expected, float) and math.isfinite(expected)
        assert found == pytest.approx(expected if is_real else math.nan, rel=1e-9, nan_ok=True), text
        compared += is_real
    assert compared > 250


def test_random_text_is_a_rate_or_gets_a_message():
    draw, pieces = random.Random(1), [*"ab12.e+-*/^() ,_[]'²٣", "exp", "**", "1e400"]
    for _ in range(1000):
        text = "".join(draw.choices(pieces, k=draw.randint(1, 7)))
        try:
            rate = recovery(f"a + b + {text}", a=1, b=2).reactions[0].rate
        except me.InputError as cause:
            assert "rate" in str(cause)
        else:
            assert 0 <= value_of(parse_formula(rate), {"a": 1, "b": 2}) < math.inf


def test_a_product_infects_at_its_value():
    assert infected(infection("p*s", p=0.2, s=3), PAIR, {"I": ["ash"]}, 1)[1] == pytest.approx(1 - math.exp(-0.6))


def test_spellings_of_a_formula_are_one_model_that_prints_as_its_call():
    models = [infection(text, p=0.2, s=3) for text in ("p*s**2", " p × s ^ 2")]
    assert len({fingerprint(pose(each, PAIR, {}, [1], None, None)) for each in models}) == 1
    assert repr(models[0]) == "Model(['I + S -> I + I : p * s^2'], compartments=['S', 'I'], p=0.2, s=3.0)"
    assert recovery("1 / 4").reactions[0].rate == 0.25 and recovery("(lambda)", **{"lambda": 1}).parameters


@pytest.mark.parametrize(
    ("rate", "parameters", "message"),
    [
        ("2 p", {"p": 1}, r'needs an operator, such as \*, in place of "p"'),
        ("p *", {"p": 1}, "a number or a parameter at its end"),
        ("(p", {"p": 1}, r'"\)" at its end'),
        ("0,5", {}, "decimals with a point"),
        ("p(1 - p)", {"p": 1}, r"not a function. For a product, write \*"),
        ("ln(2) / p", {"p": 1}, "Write log"),
        ("p * I / N", {"p": 1, "N": 9}, "I is a compartment"),
        ("exp(-t)", {}, "does not know the time"),
        ("p.real", {"p": 1}, 'in place of "."'),
        ("p * s", {"p": 1}, '"s" has no value'),
        ("p + " * 300 + "p", {"p": 1}, "601 characters"),
        ("(" * 30 + "p" + ")" * 30, {"p": 1}, "over 20 deep"),
        ("-" * 400 + "p", {"p": 1}, "over 20 deep"),
        ("p^" * 200 + "p", {"p": 1}, "over 20 deep"),
        ("9**9**9**9", {}, r'"9\*\*9\*\*9\*\*9" is infinite or undefined'),
        ("1 - p", {"p": 2}, '"1 - p" is negative, with p = 2'),
        ("1 / p", {"p": 0}, '"1 / p" is infinite or undefined, with p = 0'),
        ("log(p - 1)^0", {"p": 0}, "infinite or undefined"),
        ("10^p", {"p": 200}, r'"I -> R : 10\^p" reaches 1e\+200'),
        ("1 - p", {"p": {0: 0.5, 1: 2}}, '"1 - p" is negative at node 1, with p = 2'),
        ("2 * p", {"p": {0: 0.5}}, "The rate p has no value for 1 node"),
        ("1 - p", {"p": me.Schedule({0: 0.5, 1: 2})}, '"1 - p" is negative at time 1, with p = 2'),
        ("1 - p", {"p": lambda t: t}, '"1 - p" is negative at time 1.00'),
        ("(1 - p) * s", {"p": 2, "s": lambda t: t}, r'"\(1 - p\) \* s" is negative, with p = 2'),
        ("2 * p", {"p": lambda t: -1.0}, "the rate p"),
        ("p + s", {"p": math.exp, "s": {0: 1, 1: 2}}, "Write a sum as several reactions"),
        ("p * s", {"p": 1, "s": me.Layers(home=1)}, "Give s one value"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_what_is_no_rate_is_refused_by_name(rate, parameters, message):
    with pytest.raises(me.InputError, match=message):
        infected(recovery(rate, **parameters), PEOPLE, {}, 2)


def test_rounding_makes_no_rate_negative():
    assert infected(recovery("1 - a - b", a=0.9, b=0.1), PEOPLE, {}, 2).tolist() == [1, 1]


# Each with its value at a node and a time.
FORMS = {
    "number": (0.3, lambda node, t: 0.3),
    "mapping": ({0: 0.2, 1: 0.6}, lambda node, t: (0.2, 0.6)[node]),
    "attribute": (me.by_attribute("age", {"child": 0.7, "adult": 0}), lambda node, t: (0.7, 0)[node]),
    "steps": (me.Schedule({0: 0.1, 0.3: 0.8}, until=0.7, repeat=True), lambda node, t: 0.1 if t % 0.7 < 0.3 else 0.8),
    "steps by node": (me.Schedule({0: 0.4, 1: {0: 0, 1: 0.5}}), lambda node, t: 0.4 if t < 1 else (0, 0.5)[node]),
    "function": (lambda t: 0.4 + 0.3 * math.sin(t), lambda node, t: 0.4 + 0.3 * math.sin(t)),
}
JUMPS = [0.3, 0.7, 1, 1.4, 1.7]


@pytest.mark.parametrize("first", FORMS)
@pytest.mark.parametrize("second", FORMS)
def test_parameters_of_every_form_give_the_integral_of_the_hazard(first, second):
    (a, a_at), (b, b_at) = FORMS[first], FORMS[second]
    formulas = {"-a * log(1 - b)": lambda a, b: -a * math.log(1 - b), "a / (1 + a + b)": lambda a, b: a / (1 + a + b)}
    if "function" in (first, second) and {first, second} & {"mapping", "attribute", "steps by node"}:
        formulas.popitem()
    for text, rate in formulas.items():
        model = me.Model([f"I -> R : {text}", "I -> D : b"], ["I", "R", "D"], a=a, b=b)
        hazards = [
            integrate.quad(lambda t, k, f: f(a_at(k, t), b_at(k, t)) + b_at(k, t), 0, 2, (node, rate), points=JUMPS)[0]
            for node in PEOPLE
        ]
        np.testing.assert_allclose(infected(model, PEOPLE, {}, 2), np.exp(-np.array(hazards)), rtol=1e-7)


@pytest.mark.parametrize("rate", ["-log(1 - p)", "log(p + 1)", "1 - exp(-p)", "exp(p) - 1"])
def test_a_small_chance_keeps_its_digits(rate):
    model = recovery(f"1e12 * ({rate})", p=lambda t: 1e-12 * t)
    assert infected(model, PEOPLE, {}, 2) == pytest.approx(math.exp(-2), rel=1e-7)


def test_a_short_piece_beside_a_function_is_not_missed():
    model = recovery("a + b", a=lambda t: t, b=me.Schedule({0: 0, 1: 1e7, 1 + 1e-7: 0}))
    assert infected(model, PEOPLE, {}, 2) == pytest.approx(math.exp(-3), rel=1e-4)


@pytest.mark.parametrize(("method", "tol"), [("tebd", 1e-5), ("gillespie", 0.02)])
def test_other_methods_follow_a_formula_on_timed_contacts(method, tol):
    model = infection("p * s * season", p=0.5, s={0: 9, 1: 2}, season=lambda t: t)
    seed = {"seed": 0, "workers": 1} if method == "gillespie" else {}
    found = infected(
        model, me.Contacts.from_rows([(0, 1, 0, 1), (1.5, 2, 0, 1)]), {"I": [0]}, 2, method, tol=tol, **seed
    )
    assert found[1] == pytest.approx(1 - math.exp(-0.5 - 0.875), abs=tol)


def test_layers_split_a_formula():
    model = infection("p * s", p=me.Layers(home=0.5, work=0.1), s=2)
    network = me.Layers(home=nx.Graph([(0, 1)]), work=nx.Graph([(0, 2)]))
    assert list(model.parameters) == ["p_home", "p_work", "s"] and model.reactions[1].rate == "p_work * s"
    np.testing.assert_allclose(infected(model, network, {"I": [0]}, 1), [1, *-np.expm1([-1, -0.2])])
    with pytest.raises(me.InputError, match="p and s differ in their layers"):
        infection("p * s", p=me.Layers(home=1), s=me.Layers(work=1))


def test_stages_keep_the_mean_of_a_formula():
    model = recovery("a + b", a=0.2, b=0.3).with_stages(I=3)
    assert infected(model, PEOPLE, {}, 2) == pytest.approx(stats.gamma(3, scale=2 / 3).sf(2))
    assert str(model.expanded().reactions[0]) == "I_1 -> I_2 : 3 × (a + b)"


def test_a_formula_that_is_zero_does_not_restart_an_outbreak():
    reactions = ["I + S -> I + I : R0 * gamma", "I -> R : gamma", "S -> I : outside * (1 - closed)"]
    model = me.Model(reactions, R0=3, gamma=0.5, outside=1, closed={"ash": 1, "birch": 1})
    assert me.mean_field_threshold(model, PAIR, "R0").critical == pytest.approx(1)
    with pytest.raises(me.InputError, match="needs a disease-free state"):
        me.mean_field_threshold(model.with_rates(closed={"ash": 1, "birch": 0.5}), PAIR, "R0")


def test_a_saved_run_keeps_its_formulas(tmp_path):
    model = recovery("k / days", k=FORMS["steps"][0], days=FORMS["mapping"][0]).with_stages(I=2)
    (run := me.evolve(model, PEOPLE, {}, [2], method="exact")).save(tmp_path / "run")
    for again in (me.load(tmp_path / "run").model, pickle.loads(pickle.dumps(model))):
        assert repr(again) == repr(model)
        np.testing.assert_allclose(infected(again, PEOPLE, {}, 2), run.marginals.sel(compartment="I")[0])
