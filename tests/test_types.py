from scripts import ROOT


def test_mypy_gives_a_users_script_its_types_and_finds_its_mistakes(monkeypatch):
    from mypy import api

    monkeypatch.chdir(ROOT)  # for the settings and the cache
    report, errors, status = api.run(["tests/typed_script.py"])
    assert status == 0, report + errors
