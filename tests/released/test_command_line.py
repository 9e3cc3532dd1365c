"""Today's `rfem` command has the released commands, arguments and options, and prints the released JSON keys."""

import functools

import pytest
from released.command_line import CASES, NEEDS, ROD, SWEEP, help_of, interface, interface_breaks, json_of, keys_of
from released.shared import frozen

FLAGS, KEYS = frozen("flags"), frozen("json_keys")
HELP = """Usage: rfem adapt [OPTIONS] {PROBLEM}

Arguments:
  PROBLEM <str>  A name.  [required]

Options:
  --max-dofs <int>  The most unknowns.  [default:
                    100000]
  --json            Print JSON.
  -h, --help        Show this message and exit.
"""


@pytest.mark.parametrize("command", FLAGS["0.2"])
def test_a_command_is_compatible(command):
    present = interface(help_of(*command.split()[1:]))
    assert [message for flags in FLAGS.values() for message in interface_breaks(flags[command], present)] == []


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    (folder / "sweep.csv").write_text(SWEEP)
    (folder / "rod.py").write_text(ROD)

    @functools.cache
    def run(label):
        if label in NEEDS:
            run(NEEDS[label])
        return json_of(label, folder)

    return run


@pytest.mark.slow
@pytest.mark.parametrize("label", CASES)
def test_the_json_has_the_released_keys(printed, label):
    released = {*KEYS["0.1"].get(label, []), *KEYS["0.2"][label]}
    assert released - set(keys_of(printed(label))) == set()


class TestTheComparison:
    """It passes what is harmless, and fails the rest."""

    @staticmethod
    def breaks(old, new):
        return " ".join(interface_breaks(interface(HELP), interface(HELP.replace(old, new))))

    def test_a_new_option_passes(self):
        assert self.breaks("  --json ", "  --fast  Hurry.\n  --json ") == ""

    @pytest.mark.parametrize(
        ("old", "new", "message"),
        [
            ("--json", "--as-json", "is gone"),
            ("-h, ", "", "-h was"),
            ("--json ", "--json FILE", "--json was"),
            (" <int>", "", "--max-dofs was"),
            ("100000", "5000", "--max-dofs was"),
            ("  --json ", "  --size N  A size.  [required]\n  --json ", "--size is new and required"),
            ("[required]\n", "[required]\n  MESH  A file.  [required]\n", "the arguments were"),
        ],
    )
    def test_any_other_change_fails(self, old, new, message):
        assert message in self.breaks(old, new)

    def test_a_lost_command_fails(self):
        assert "the command train is gone" in interface_breaks(FLAGS["0.1"]["rfem"], interface(HELP))

    def test_keys_are_found_at_every_depth(self):
        assert keys_of([{"name": "a", "b": {"c": [1]}}]) == ["/a", "/a/name", "/a/b", "/a/b/c"]
