"""Reads the `rfem` command's help and its JSON, and compares them with flags*.json and json_keys*.json."""

import functools
import json
import re

from released.shared import output_of

TRAIN = (
    "train two-materials --elements 4 --degree 1 --seed 1 --steps 2 --batch-size 2 --samples 8 --recipe default"
    " --mesh-map density --min-quality 0.2 --backend scipy --backend-option ordering=COLAMD"
    " --checkpoint run.ckpt --resume --out model.rfem --no-progress"
)
# From a label to the arguments of a small case. They run in a folder with `SWEEP` as sweep.csv and `ROD` as rod.py.
CASES = {
    "problems": "problems",
    "backends": "backends",
    "adapt": "adapt two-materials --elements 4 --set sigma=2 --steps 2 --max-dofs 100 --progress",
    "train": TRAIN,
    "solve": "solve model.rfem --set sigma=2 --point 0.25 --point 0.75",
    "sweep": "solve model.rfem --parameters sweep.csv --point 0.25 --estimate --decimal . --encoding utf-8",
    "sweep to a file": "solve model.rfem --parameters sweep.csv --out results.csv",
    "adapt for a goal": "adapt rod.py:rod --elements 4 --steps 2 --goal mean",
    "sweep with outputs": "solve rod.rfem --problem rod.py:rod --parameters sweep.csv --estimate",
    "train for a goal": "train rod.py:rod --elements 4 --steps 2 --batch-size 2 --samples 8 --goal mean --out rod.rfem",
}
# From the label of a case to that of the case which writes its model.
NEEDS = {"solve": "train", "sweep": "train", "sweep to a file": "train", "sweep with outputs": "train for a goal"}
ROD = """import rfem_core as rfem

rod = rfem.Problem(
    domain=rfem.Box(x=(0, 1)),
    parameters={"sigma": rfem.Parameter(0.1, 10)},
    terms=[rfem.Diffusion(1.0), rfem.Reaction(lambda x, p: p["sigma"]), rfem.Source(1.0)],
    dirichlet={"xmin": 0.0},
    outputs={"mean": rfem.Mean(lambda u, x, p: u.value)},
)
"""
SWEEP = "sigma,note\n0.5,first\n"


@functools.cache
def help_of(*command):
    return output_of(["rfem", *command, "--help"])


def rows(text, heading):
    """The entries under one heading of a help text, each as its first column and the rest."""
    section = re.search(rf"^{heading}:\n((?: .*\n?)*)", text, re.M)
    entries = re.split(r"^  (?=\S)", section[1], flags=re.M)[1:] if section else []
    columns = [[*re.split(r"\s{2,}", entry.strip(), maxsplit=1), ""] for entry in entries]
    return [(first, " ".join(rest.split())) for first, rest, *_ in columns]


def is_required(description):
    return re.search(r"[\[ ]required\]", description) is not None


def interface(text):
    """The commands, arguments and options that a help text lists."""
    options = {}
    for first, description in rows(text, "Options"):
        flags = re.findall(r"(?<!\S)--?[a-z][\w-]*", first)
        default = re.search(r"\[default: ([^\];]*)", description)
        facts = {"takes a value": first.split()[-1] not in flags, "default": default and default[1]}
        options.update(dict.fromkeys(flags, {**facts, "required": is_required(description)}))
    arguments = [[first.split()[0], is_required(description)] for first, description in rows(text, "Arguments")]
    return {"commands": [name for name, _ in rows(text, "Commands")], "arguments": arguments, "options": options}


def interface_breaks(old, new):
    for name in old["commands"]:
        if name not in new["commands"]:
            yield f"the command {name} is gone"
    count = len(old["arguments"])
    if new["arguments"][:count] != old["arguments"] or any(required for _, required in new["arguments"][count:]):
        yield f"the arguments were {old['arguments']}, and are {new['arguments']}"
    for flag, facts in old["options"].items():
        if new["options"].get(flag) != facts:
            yield f"{flag} was {facts}, and is {new['options'].get(flag, 'gone')}"
    for flag, facts in new["options"].items():
        if facts["required"] and flag not in old["options"]:
            yield f"{flag} is new and required"


def json_of(label, folder):
    return json.loads(output_of(["rfem", *CASES[label].split(), "--json"], folder))


def keys_of(value, path=""):
    """The path of every key. An item of a list goes by its `name`, or else by its index."""
    if isinstance(value, list):
        items = {item.get("name", i): item for i, item in enumerate(value) if isinstance(item, dict)}
    else:
        items = value if isinstance(value, dict) else {}
    return [found for key, item in items.items() for found in [f"{path}/{key}", *keys_of(item, f"{path}/{key}")]]
