import doctest
import inspect

import numpy as np
import pytest

import pzcatalog
from pzcatalog import analysis


def public_members():
    for module in (pzcatalog, analysis):
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.isfunction(member) or (inspect.isclass(member) and not issubclass(member, Exception)):
                yield name, member
            for method in vars(member) if inspect.isclass(member) else ():
                if not method.startswith("_") and callable(getattr(member, method)):
                    yield f"{name}.{method}", getattr(member, method)


MEMBERS = dict(public_members())


@pytest.mark.parametrize("name", [name for name, member in MEMBERS.items() if inspect.isroutine(member)])
def test_a_function_describes_each_parameter_and_its_result(name):
    text, signature = inspect.getdoc(MEMBERS[name]), inspect.signature(MEMBERS[name])
    listed = text.partition("Parameters\n---")[2].partition("\n\n")[0]
    described = {
        word.strip(" *") for line in listed.splitlines() if line[0] != " " for word in line.split(":")[0].split(",")
    }
    assert set(signature.parameters) - {"self"} <= described
    assert signature.return_annotation is None or "Returns\n---" in text or "Yields\n---" in text


@pytest.mark.parametrize("name", MEMBERS)
def test_an_example_runs(name, built, monkeypatch, tmp_path):
    """Examples may use `np` and `pzcatalog`, and open the finished build in the folder "catalog"."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "catalog").symlink_to(built)
    names = vars(inspect.getmodule(MEMBERS[name])) | {"np": np, "pzcatalog": pzcatalog}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(MEMBERS[name]), names, name, None, 0)
    results = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert results.attempted
    assert not results.failed
