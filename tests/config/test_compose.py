"""Layers of settings compose into one config, and mistakes in them are explained."""

import inspect

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mi_lightning.config import presets
from mi_lightning.config.catalog import trainer_arguments
from mi_lightning.config.compose import as_yaml, compose, compose_grid, with_settings
from mi_lightning.errors import UserError


def config_of(text):
    return compose(text.split())


@pytest.mark.parametrize(
    "data", ["data=bci2a", "data=files data.path=x", "experiment=svm_attention_2a"]
)
def test_events_replace_the_presets(data):
    assert config_of(f"{data} data.events={{feet:3,arrêt:4}}").data.events == {
        "feet": ["3"],
        "arrêt": ["4"],
    }


def test_a_choice_discards_the_recipes_keys_in_its_group():
    recipe = "experiment=cnn_lstm_attention"
    assert config_of(recipe).objective["penalty"]["attention"] == 1e-3
    assert config_of(f"{recipe} objective=[]").objective == config_of("").objective
    assert config_of(f"{recipe} objective=[penalty]").objective["penalty"]["attention"] == 0
    assert config_of("experiment=svm_attention_2a model=eegnet").model == config_of("").model


def test_a_recipes_values_survive_more_devices_and_a_file_that_repeats_its_choice():
    assert config_of("experiment=cltnet_2a trainer=ddp").trainer.max_epochs == 1000
    search = str(presets.SWEEPS / "svm_attention.yaml")
    assert compose([search, "experiment=svm_attention_2a"]).model["hidden"] == 256


def test_a_recipe_builds_on_another():
    config = config_of("experiment=cltnet_2b_loso")
    assert (config.data.name, config.protocol.name) == ("BNCI2014_004", "loso")
    assert (config.optim.batch_size, config.optim.schedule) == (512, "constant")


def test_a_step_can_run_twice_in_order():
    config = config_of(
        "preprocess=[notch,bandpass,zscore,notch] "
        "preprocess.steps.3.frequency=60 preprocess.bandpass.low=4"
    )
    assert [step["name"] for step in config.preprocess.steps_before_cutting] == [
        "notch",
        "bandpass",
    ]
    steps = config.preprocess.steps
    assert (steps[0]["frequency"], steps[1]["low"], steps[3]["frequency"]) == (50, 4, 60)


def test_a_data_set_with_one_session_suggests_its_protocol():
    assert config_of("data=physionet").protocol.name == "within_session"
    assert config_of("protocol=loso data=physionet").protocol.name == "loso"


@pytest.mark.parametrize(
    "text",
    [
        "model: cltnet\noptim: {lr: 1e-2}\nobjective: [center]\n",
        "# @package _global_\ndefaults:\n  - override /model: cltnet\n  - objective: center\n"
        "  - _self_\noptim:\n  lr: 0.01\n",
        "model: {name: cltnet}\noptim.lr: 0.01\nobjective: {center: {rate: 0.5}}\n",
    ],
)
def test_a_users_file_lies_between_the_recipe_and_the_command_line(tmp_path, text):
    (tmp_path / "mine.yaml").write_text(text + "seeds: [7]\n")
    expected = config_of("model=cltnet optim.lr=0.01 objective=[center] seeds=3")
    assert compose([str(tmp_path / "mine.yaml"), "seeds=[3]"]) == expected
    assert compose([f"experiment={tmp_path}/mine.yaml", "seeds=[3]"]) == expected


@pytest.mark.parametrize("recipe", presets.choices("experiment"))
def test_a_saved_config_composes_to_itself(tmp_path, recipe):
    config = compose([f"experiment={recipe}"])
    (tmp_path / "config.yaml").write_text(as_yaml(config), encoding="utf-8")
    assert compose([str(tmp_path / "config.yaml")]) == config


@given(st.text("aé0 1.e-_/()[]{}:,#=\\$", min_size=1).filter(lambda t: "${" not in t))
def test_a_name_stays_the_text_that_was_typed(tmp_path_factory, name):
    config = compose([f"name={name}"])
    path = tmp_path_factory.getbasetemp() / "named.yaml"
    path.write_text(as_yaml(config), encoding="utf-8")
    assert config.name == name == with_settings(config, {}).name == compose([str(path)]).name


def test_passwords_are_not_saved():
    assert "secret" not in as_yaml(config_of("tracking.uri=postgresql://me:secret@db/runs"))


def test_interpolation():
    assert config_of("optim.period=${trainer.max_epochs} trainer.max_epochs=7").optim.period == 7


@pytest.mark.parametrize(
    ("overrides", "names"),
    [
        ("model=csp_lda,svm seeds=[0],[1]", "csp_lda seeds=[0]; csp_lda seeds=[1]; svm seeds=[0]"),
        ("data.seed=0,1 model=csp_lda,svm", "csp_lda data.seed=0; svm data.seed=0"),
        ("model=svm model.c=1,0.5", "model.c=1; model.c=0.5"),
        ("model=svm name=mine preprocess.bandpass.low=1,4", "mine preprocess.bandpass.low=1"),
        ("model=svm data=simulated,physionet", "svm data=simulated; svm data=physionet"),
        ("model=svm data.tmax=2,3", "data.tmax=2; data.tmax=3"),
        ("name=a,b model=svm", "a; b"),
        ("experiment=recommended data.seed=0,1", "recommended data.seed=0"),
        ("experiment=plain,recommended", "plain; recommended"),
        ("model=svm,eegnet optim.lr=1,2", "svm optim.lr=1; svm optim.lr=2; eegnet optim.lr=1"),
    ],
)
def test_a_grids_run_is_named_by_its_method_and_then_its_data(overrides, names):
    found = [config.name for config in compose_grid(overrides.split())]
    assert "; ".join(found).startswith(names) and len(set(found)) == len(found)


def test_a_grid_is_every_combination_named_by_what_varies():
    configs = compose_grid(["model=eegnet,cltnet", "augment=[],[sr,noise]", "seeds=[0,1]"])
    names = [
        "eegnet augment=[]",
        "eegnet augment=[sr,noise]",
        "cltnet augment=[]",
        "cltnet augment=[sr,noise]",
    ]
    assert [config.name for config in configs] == names
    assert [c.optim.batch_size for c in compose_grid(["optim.batch_size=range(8,25,8)"])] == [
        8,
        16,
        24,
    ]
    with pytest.raises(UserError, match="limit"):
        compose_grid(["seeds=range(0,1000000000)"])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("modle=cltnet", "Did you mean 'model'"),
        ("model=cltnt", "Did you mean 'cltnet'"),
        ("model.dropuot=0.1", "Did you mean 'dropout'"),
        ("objective=[centre]", "Did you mean 'center'"),
        ("experiment=cltnet2a", "Did you mean 'cltnet_2a'"),
        ("optim.schedule=cosin", "Did you mean 'cosine'"),
        ("preprocess.steps=[{name:bandpas}]", "Did you mean 'bandpass'"),
        ("model.dropout=1.5", "model.dropout=1.5: must be at least 0 and below 1"),
        ("trainer.max_epochs=0", "must be at least 1"),
        ("optim.lr=nan", "finite"),
        ("data.tmin=5", "must be above data.tmin"),
        ("seeds=[1,1]", "listed twice"),
        ("data=bci2b_mat", "data.path is needed"),
        ("model=eegnet,cltnet", "Add -m"),
        ("seeds=[0,", "Write a list as"),
        ("cltnet", "Write key=value"),
        ("objective.center.weight=1", r"add 'objective=\[center\]"),
        ("pretrain.epochs=3", "no effect"),
        ("model=csp_lda objective=[mixup]", "not a network"),
        ("optim.patience=3", "needs validation trials"),
        ("protocol=loso pretrain=others", "already trains on the other subjects"),
        ("optim.lr=${nope}", "nope"),
    ],
)
def test_a_mistake_is_explained(overrides, message):
    with pytest.raises(UserError, match=message):
        config_of(overrides)


def test_trainer_arguments_read_from_the_source_match_its_signature():
    from lightning import Trainer

    assert trainer_arguments() == list(inspect.signature(Trainer).parameters)
