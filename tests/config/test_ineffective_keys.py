"""A key that other settings leave without effect gets a note."""

import pytest

from mi_lightning.config.compose import as_yaml, compose
from mi_lightning.config.ineffective_keys import ineffective_key_notes
from mi_lightning.experiment.plan import make_plan

VALIDATED = "protocol.val_fraction=0.2"


@pytest.mark.parametrize(
    ("key", "without_effect", "with_effect"),
    [
        ("optim.period=50", "", "optim.schedule=warm_restarts"),
        ("optim.min_lr=1e-5", "optim.schedule=constant", ""),
        ("optim.select=loss", f"{VALIDATED} optim.average=0.3", VALIDATED),
        ("optim.select=loss", "", VALIDATED),
        ("optim.min_delta=0.1", "", f"{VALIDATED} optim.patience=3"),
        ("optim.min_delta=0.1", VALIDATED, f"{VALIDATED} optim.patience=3"),
        ("optim.min_epochs=5", "", VALIDATED),
        ("optim.min_epochs=5", f"{VALIDATED} trainer.max_epochs=4", VALIDATED),
        ("trainer.min_epochs=5", VALIDATED, f"{VALIDATED} optim.min_epochs=5"),
        ("trainer.sync_batchnorm=true", "", "trainer.devices=2"),
        ("protocol.seed=3", "protocol=loso", "protocol=within_session"),
        (VALIDATED, "model=csp_lda", ""),
        ("layers=fast", "model=csp_lda", ""),
    ],
)
def test_a_key_without_effect_is_named(key, without_effect, with_effect):
    (note,) = ineffective_key_notes(compose([*without_effect.split(), key]))
    assert note.startswith(key.split("=")[0])
    assert not ineffective_key_notes(compose([*with_effect.split(), key]))


def test_a_stored_config_is_noted_only_for_what_was_changed(tmp_path):
    for overrides, count in (([], 0), (["optim.period=3"], 1)):
        (tmp_path / "config.yaml").write_text(as_yaml(compose(overrides)))
        assert len(ineffective_key_notes(compose([str(tmp_path / "config.yaml")]))) == count


def test_the_note_reaches_the_run(tiny):
    assert "optim.period" in make_plan(compose([*tiny, "optim.period=3"])).notes[0]
