"""The table [start], with nodes as its keys."""

import pytest

import mpsepi as me


@pytest.fixture
def start(tmp_path):
    def read(text, edges='[["oak", "elm"], ["elm", "R"]]'):
        model = 'model = { name = "SIR", tau = 1, gamma = 1 }'
        (tmp_path / "s.toml").write_text(f"times = [1]\n{model}\nnetwork = {{ edges = {edges} }}\n[start]\n{text}")
        return me.read_scenario(tmp_path / "s.toml").initial

    return read


def test_a_key_may_be_a_node(start):
    assert start('oak = "I"\nelm = "R"') == {"I": ["oak"], "R": ["elm"]}
    assert start('R = "I"') == start('I = "R"') == {"I": ["R"]}
    assert start('7 = "I"', "[[7, 9]]") == {"I": [7]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('oak = "I"\nS = ["elm"]', 'the compartment "S" as a key, and also the node "oak"'),
        ('oak = "I"\none_of = "I"', "is the whole start"),
        ('oaks = "I"', 'start.oaks.* Did you mean "oak"'),
        ('oak = "E"', 'the compartment "E" is not in the model'),
        ('oneof = "I"', 'Did you mean "one_of"'),
    ],
)
def test_a_start_that_is_unclear_is_refused(start, text, message):
    with pytest.raises(me.InputError, match=message):
        start(text)
