"""Everything public says what its parameters mean, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import prism_safe
import prism_safe.gym

PUBLIC = {name: getattr(home, name) for home in (prism_safe, prism_safe.gym) for name in home.__all__}
PUBLIC |= {
    f"{kind.__name__}.{name}": getattr(kind, name)
    for kind in (prism_safe.Shield, prism_safe.Scheduler)
    for name in vars(kind)
    if not name.startswith("_")
}
NOT_MADE_BY_USERS = {"Problem", "Scheduler", "Shield", "Error", "Infeasible", "LimitReached"}


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - NOT_MADE_BY_USERS))
def test_its_parameters_are_listed(name):
    listed = re.findall(r"^    (\w+): ", inspect.getdoc(PUBLIC[name]).partition("Example:")[0], re.MULTILINE)
    expected = set(inspect.signature(PUBLIC[name]).parameters) - {"self"}
    attributes = inspect.get_annotations(PUBLIC[name]).keys() - {"return"}
    assert {word for word in listed if word.islower()} == expected | attributes


@pytest.mark.parametrize("name", PUBLIC)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"prism_safe": prism_safe, **PUBLIC}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
