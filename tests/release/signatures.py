"""Holds the public signatures to those that a release had."""

import inspect

# Each of these has its upgrade step in CHANGELOG.md, but for `separation`, which now also goes by rank unless given.
CHANGED_DEFAULTS = {("separation", "0.0001"): "None", ("extrapolation", "'flat'"): "'trend'", ("noise", "0.01"): "None"}


def assert_arguments(function, released):
    """Arguments keep their names, places and defaults, and any new one is optional."""
    now = inspect.signature(function).parameters
    for place, (argument, kind, default) in enumerate(released):
        assert now[argument].kind.name == kind
        assert repr(now[argument].default) in (default, CHANGED_DEFAULTS.get((argument, default)))
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[place] == argument
    added = set(now) - {argument for argument, _, _ in released}
    assert all(now[argument].default is not inspect.Parameter.empty for argument in added)
