"""Config files are read in whichever encoding an editor saved them."""

import pytest

from mi_lightning.config.compose import compose
from mi_lightning.config.yaml_file import read_yaml
from mi_lightning.errors import UserError


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_yaml_saved_another_way_gives_the_same_values(encoding, newline, tmp_path):
    text = "name:\tFüße \n\noptim:\n\u00a0 lr: 1e-3\n".replace("\n", newline)
    (path := tmp_path / "a.yaml").write_bytes(text.encode(encoding))
    assert read_yaml(path) == {"name": "Füße", "optim": {"lr": 0.001}}


def test_a_legacy_code_page_is_refused_in_a_value_but_not_in_a_comment(tmp_path):
    (path := tmp_path / "a.yaml").write_bytes("# Füße\nname: feet\n".encode("cp1252"))
    assert read_yaml(path) == {"name": "feet"}
    path.write_bytes("# feet\nname: Füße\n".encode("cp1252"))
    with pytest.raises(UserError, match="line 2, is not UTF-8"):
        read_yaml(path)


def test_a_file_that_lacks_something_is_named(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty.yaml").touch()
    (tmp_path / "quoted.yaml").write_text("optim: {lr: '0.002'}")
    assert compose(["empty.yaml", "quoted.yaml"]).optim.lr == 0.002
    assert caplog.messages == ["empty.yaml contains no settings, so it has no effect."]
    (tmp_path / "conf/data").mkdir(parents=True)
    (tmp_path / "conf/data/lab.yaml").write_text("path: recordings")
    with pytest.raises(UserError, match="start with 'extends: CHOICE'"):
        compose(["data=lab"])
