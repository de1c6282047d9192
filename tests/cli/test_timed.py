import json
from pathlib import Path

import numpy as np
import pytest

from tests.cli.conftest import GRAPH, table
from tests.oracle import sir_case

TIMED = "met.csv --contacts timed --time-unit minute --model SI --tau 0.6 --infected ann"
SIR = "run net.csv --model SIR --infected 7 --times 2"


@pytest.fixture(autouse=True)
def files(mpsepi):
    Path("met.csv").write_text("time,id1,id2\n1120,bo,cy\n1020,ann,bo\n1040,bo,ann\n1040,ann,bo\n")
    Path("nodes.csv").write_text("id,role,floor,recovery\n1,a,1,0.1\n2,b,1,0.2\n7,a,2,0.3\n9,b,2,0.4\nguest,c,3,\n")


def summary():
    return json.loads(Path("results/summary.json").read_text())


def test_timed_contacts_are_followed_and_end_unless_repeated(mpsepi):
    status, said, _ = mpsepi(f"run {TIMED} --times 2")
    assert status == 0 and "each at its true time" in said
    assert table()[2, "cy", "I"] == pytest.approx((1 - np.exp(-0.4)) * (1 - np.exp(-0.2)))
    status, _, error = mpsepi(f"run {TIMED} --times 3")
    assert status == 2 and "ends at time 2, and time 3" in error and "--repeat" in error
    assert mpsepi(f"run {TIMED} --times 3 --repeat")[0] == 0 and table()[3, "bo", "S"] == pytest.approx(np.exp(-0.8))


def test_every_command_takes_timed_contacts(mpsepi, scheduler):
    Path("seen.csv").write_text("time,node,result\n2,bo,I\n2,cy,S\n")
    assert mpsepi(f"infer {TIMED} --observations seen.csv")[0] == 0
    assert summary()["log_likelihood"] == pytest.approx(np.log(1 - np.exp(-0.4)) - 0.2, abs=1e-6)
    assert mpsepi(f"fit {TIMED} --observations seen.csv")[0] == 0
    assert summary()["estimates"]["tau"] == pytest.approx(1.5 * np.log(3), rel=0.01)
    assert "The cheapest is" in mpsepi(f"check {TIMED} --times 2")[1] and mpsepi(f"study {TIMED} --times 2")[0] == 0
    line = TIMED.replace("--infected ann", "--sources ann,cy")
    assert mpsepi(f"sweep {line} --times 2 --scheduler {scheduler}")[0] == 0


def test_rates_come_from_a_table_of_nodes(mpsepi):
    truth = sir_case(GRAPH, {1: 1, 2: 1, 7: 0.5, 9: 0.5}, {1: 0.1, 2: 0.2, 7: 0.3, 9: 0.4}, [7], [2]).marginals
    status, _, error = mpsepi(f"{SIR} --nodes nodes.csv --tau @floor:1=1,2=0.5 --gamma @recovery")
    assert status == 0 and "ignored 1 node not in the network, such as guest" in error
    assert table().to_numpy() == pytest.approx(truth.ravel(), abs=1e-3)
    assert summary()["model"]["rates"]["gamma"] == {"attribute": "recovery", "values": None}


def test_schedules_stages_and_pulses_have_flags(mpsepi):
    line = f"{SIR} --tau 0:0,2:5 --gamma 0:1,1:0 --stages I=2 --pulse '0.5,1 : S -> R : 0.5 : 1,9'"
    assert mpsepi(line)[0] == 0 and summary()["model"]["stages"] == {"I": 2}
    assert table()[2, 7, "I"] == pytest.approx(3 * np.exp(-2)) and table()[2, :, "R"][[1, 2]].tolist() == [0.75, 0]


def test_a_further_preset_goes_by_its_name(mpsepi):
    assert mpsepi("run net.csv --model voter --tau 1 --start B=7 --times 1")[0] == 0
    assert table()[1, :, "B"].sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--tau 1 --gamma @recovery", "Give that with --nodes"),
        ("--tau 1 --gamma @recover --nodes nodes.csv", 'Did you mean "recovery"'),
        ("--tau @role:a=1 --gamma 1 --nodes nodes.csv", 'no value for the role "b"'),
        ("--tau 1 --gamma 1 --nodes met.csv", "met.csv"),
        ("--tau 1:2 --gamma 1", "begins at time 1"),
        ("--tau fast --gamma 1", 'tau is "fast"'),
        ("--tau 1 --gamma 1 --pulse 3", "Write it as in"),
        ("--tau 1 --gamma 1 --pulse '1 : S -> R : 1 : 8'", "Node 8 is not in the network"),
        ("--tau 1 --gamma 1 --stages S=2", "cannot have stages"),
    ],
)
def test_bad_flags_name_their_cause(mpsepi, line, message):
    status, _, error = mpsepi(f"{SIR} {line}")
    assert status == 2 and message in error


def test_direction_chances_steps_and_filters_have_flags_and_keys(mpsepi):
    Path("scans.csv").write_text(
        "step,a,b,risk,rssi,place\n1,1,2,0.4,-70,ward\n1,3,1,0.9,-60,ward\n2,2,-1,0,0,ward\n2,2,4,0.5,-80,hall\n"
        "3,1,3,0.9,-95,ward\n3,1,3,0.9,-50,bus\n"
    )
    Path("scans.toml").write_text(
        'times = 20\n[model]\nname = "SI"\ntau = 1\n[start]\nI = [1]\n[network]\nfile = "scans.csv"\n'
        'contacts = "timed"\ncolumns = [1, 2, 3]\ntime_unit = "minute"\nstamp_unit = 300\ndirected = true\n'
        'weight = "risk"\nuntil = 4\n'
        'weight_is = "chance"\nignore = [-1, -2]\nkeep = { rssi = [-80, inf], place = ["ward", "hall"] }\n'
    )
    flags = (
        "scans.csv --contacts timed --columns 1,2,3 --time-unit minute --stamp-unit 300 --directed --weight risk "
        "--weight-is chance --ignore -1,-2 --keep rssi=-80.. --keep place=ward,hall --recorded-until 4 "
        "--model SI --tau 1 --infected 1 --times 20"
    )
    for line in (flags, "scans.toml"):
        status, said, error = mpsepi(f"run {line}")
        assert (status, error) == (0, "") and "3 directed edges" in said and "3 rows left out" in said
        assert table()[20, :, "I"].tolist() == pytest.approx([1, 0.4, 0, 0.2], abs=1e-6)
    status, _, error = mpsepi("check scans.csv --contacts aggregate --columns 1,2,3")
    assert all(words in error for words in ("--stamp-unit 300", '--weight "risk"', "--keep rssi=", "--ignore=-1"))
    assert "Write it as in 0..5" in mpsepi("check scans.csv --contacts timed --keep rssi=near..far")[2]
