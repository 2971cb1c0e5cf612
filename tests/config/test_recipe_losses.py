"""A note lists the settings that a recipe loses to a later choice."""

import pytest

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.experiment.plan import make_plan

RHYTHMS = "experiment=recommended_rhythms"


def test_a_choice_that_replaces_a_recipe_s_preprocessing_says_what_is_lost(tiny):
    notes = make_plan(compose([RHYTHMS, *tiny, "preprocess=live"])).notes
    (note,) = [note for note in notes if "replaces the recipe" in note]
    for lost in ("align", "preprocess.bandpass.low=8", "preprocess.causal=true"):
        assert lost in note


@pytest.mark.parametrize(
    ("overrides", "lost"),
    [
        ("augment=[noise]", "sr, mirror"),
        ("optim=adamw", "optim.lr=0.003"),
        ("optim=adamw optim.lr=0.01", None),
        ("augment=[sr,mirror,noise] model=eegnet trainer=ddp pretrain=none", None),
    ],
)
def test_other_groups_get_a_note_only_where_something_is_lost(overrides, lost):
    notes = compose([RHYTHMS, *overrides.split()]).lost_settings_notes
    assert [lost in note for note in notes] == ([True] if lost else [])


def test_one_key_makes_a_recipe_s_own_filters_causal():
    bandpass, *others = compose([RHYTHMS]).preprocess.steps
    causal = compose([RHYTHMS, "preprocess.causal=true"])
    assert causal.preprocess.steps == [bandpass | {"causal": True}, *others]
    assert not causal.lost_settings_notes
    steps = compose(
        ["preprocess.steps=[notch,highpass]", "preprocess.causal=true"]
    ).preprocess.steps
    assert [step["causal"] for step in steps] == [True, True]
    with pytest.raises(mi.UserError, match="no step is a filter"):
        compose(["preprocess=zscore", "preprocess.causal=true"])
