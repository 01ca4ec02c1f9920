"""Every call of the first release still works, and gives the same columns."""

import json
from pathlib import Path

from released import calls


def lost(old, new, path=""):
    """What has gone or changed. Additions are free."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [f"{path}: {old} became {new}"]
    return [line for name, each in old.items() for line in lost(each, new.get(name), f"{path}/{name}")]


def test_a_program_of_the_first_release_gets_the_same_shapes():
    recorded = json.loads(Path(__file__).with_name("shapes.json").read_text("utf-8"))
    # The default prior was corrected: docs/priors.md says how to get the old one.
    recorded["signatures"]["Prior"]["covariance"] = "keyword, None"
    assert lost(recorded, calls.shapes()) == []
