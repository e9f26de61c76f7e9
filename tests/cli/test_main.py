import re

from tests.surface import cli


def test_the_version_is_known_without_an_installation():
    assert re.fullmatch(r"prism-safe \d+\.\d+\.\d+\n", cli("--version").out)


def test_a_mistyped_command_is_not_taken_for_a_model():
    ended = cli("slove", "conflict.prism")
    assert ended.code == 2 and "did you mean 'solve'" in ended.err


def test_a_command_in_the_wrong_place_is_not_taken_for_a_file():
    for arguments in (("conflict.prism", "solve"), ("--json", "solve", "conflict.prism")):
        ended = cli(*arguments)
        assert ended.code == 2 and "the command comes first" in ended.err


def test_help_as_a_word():
    assert (cli("help"), cli("help", "shield")) == (cli("--help"), cli("shield", "--help"))
    assert cli("help", "shield").out.startswith("Usage: prism-safe shield ")


def test_an_option_of_another_command_is_named_as_that():
    ended = cli("solve", "conflict.prism", "--export-shield", "shield.json")
    assert ended.code == 2 and "--export-shield is only for learn, shield" in ended.err
    assert re.search(r"Did you mean.*--randomized", cli("conflict.prism", "--randomised").err)


def test_a_sweep_takes_one_seed_as_learn_does():
    assert cli("sweep", "conflict.prism", "--seed", 3, "--jobs", 1, "--json").json["runs"][0]["seed"] == 3


def test_a_hazard_that_ends_the_run_is_pointed_out(tmp_path):
    (model := tmp_path / "m.prism").write_text(
        "mdp module m s : [0..2]; [walk] s=0 -> (s'=1); [run] s=0 -> 0.9:(s'=1) + 0.1:(s'=2); endmodule "
        "rewards [walk] true : 2; [run] true : 1; endrewards"
    )
    for command in ("solve", "shield"):
        for goal, pointed_out in (
            ("s=1", "ruled out whatever the bound"),
            ("s>0", "a cheap way to stop paying"),
        ):
            ended = cli(command, model, "--prop", "P<=0.05 [ F s=2 ]", "--prop", f"Rmin=? [ F {goal} ]")
            assert ended.code == 0 and pointed_out in ended.err and "--failure-cost" in ended.err
        properties = "--prop", "P<=0.05 [ F s=2 ]", "--prop", "Rmin=? [ F s=1 ]"
        assert "--failure-cost" not in cli(command, model, *properties, "--failure-cost", 3).err
