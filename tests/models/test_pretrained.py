"""`model.pretrained`, with a class of our own and with braindecode's, if that is installed."""

import json
import shutil
from pathlib import Path

import lightning
import mne
import numpy as np
import pytest
import torch
from torch import nn

import mi_lightning as mi
from mi_lightning.config.compose import compose
from mi_lightning.data.montage import channel_info

SHAPE = {"n_chans": 3, "n_times": 128, "n_outputs": 2, "sfreq": 128}


class Foundation(nn.Module):
    """Like a library's class: its files hold its settings, and it arrives in eval mode."""

    def __init__(self, n_outputs, chs_info, width=4, slope=1.0):
        super().__init__()
        self.channels, self.slope = [entry["ch_name"] for entry in chs_info], slope
        self.places = torch.tensor(np.array([entry["loc"][0] for entry in chs_info])).float()
        self.body = nn.Sequential(nn.Conv1d(1, width, 5), nn.BatchNorm1d(width))
        self.out = nn.Linear(width, n_outputs)

    def forward(self, x):
        maps = self.body((x * (1 + self.places[:, None])).mean(1, keepdim=True))
        return self.slope * self.out(maps.square().mean(2))

    @classmethod
    def from_pretrained(cls, source, **arguments):
        with Path("loads.txt").open("a") as log:
            print(source, file=log)
        folder = Path({"lab/on-a-hub": "weights"}.get(source, source))
        network = cls(**json.loads((folder / "config.json").read_text()) | arguments)
        network.load_state_dict(torch.load(folder / "body.pt"), strict=False)
        return network.eval()


def save_weights(**settings):
    body = Foundation(5, channel_info(["C3"]), **settings).body
    Path("weights").mkdir(exist_ok=True)
    Path("weights/config.json").write_text(json.dumps(settings))
    torch.save(body.state_dict(prefix="body."), "weights/body.pt")
    return body.state_dict()


@pytest.fixture
def start(tiny, unreported):
    return [*tiny, f"model={__name__}.Foundation", "model.pretrained=weights", "launcher.workers=1"]


def test_a_damaged_settings_file_is_named(start):
    save_weights()
    Path("weights/config.json").write_text('{"width": 4,}')
    with pytest.raises(mi.UserError, match=r"config\.json.*not valid JSON.*line 1"):
        mi.run(start)


def module_of(run):
    return mi.Decoder.load(run.fits[0].decoder_path, trust_code=True).model.network.module


def test_weights_load_once_and_the_decoder_stands_alone(start):
    saved = save_weights(width=6, slope=3.0)
    run = mi.run([*start, "seeds=[0,1]", "model.slope=1.0", "optim.lr=1e-5"])
    assert Path("loads.txt").read_text().count("\n") == 1 and len(run.fits) == 4
    assert any("overlap with the test data is unchecked" in note for note in run.summary["notes"])
    shutil.rmtree("weights")
    module = module_of(run)
    assert (
        Path("loads.txt").read_text().count("\n") == 1
        and module.channels == run.about["data"]["channels"]
    )
    assert module.slope == 1  # what was typed counts, even where it is the class's default
    assert 0 < (module.body[0].weight - saved["0.weight"]).abs().max() < 1e-4
    assert module.body[1].num_batches_tracked > 0  # it trained in training mode


def test_the_body_can_be_frozen_or_slower(start):
    saved = save_weights()
    frozen = module_of(mi.run([*start, "optim.body_lr_scale=0", "optim.max_norm=0.1"]))
    torch.testing.assert_close(frozen.body.state_dict(), saved, rtol=0, atol=0)
    # Adam's first step moves every weight by the rate, and the second epoch's rate is half of it.
    steps = [*start, "optim.batch_size=100", "augment=[]", "optim.lr=1e-4"]
    usual, slower = (module_of(mi.run([*steps, f"optim.body_lr_scale={s}"])) for s in (1, 0.1))
    for module, rate in ((usual, 1e-4), (slower, 1e-5)):
        moved = (module.body[0].weight - saved["0.weight"]).abs().max().item()
        assert moved == pytest.approx(1.5 * rate, rel=0.02)
    torch.testing.assert_close(usual.out.weight, slower.out.weight, rtol=0, atol=1e-6)
    assert not torch.equal(frozen.out.weight, usual.out.weight)


def test_a_rate_for_a_body_that_is_not_there_gets_a_note(tiny, unreported):
    run = mi.run([*tiny, "data.subjects=1", "optim.body_lr_scale=0"])
    assert "body_lr_scale has no effect without model.pretrained." in str(run.summary["notes"])


def test_other_weights_in_the_same_folder_are_other_fits(start, with_store):
    save_weights()
    assert [mi.run(start).summary["fits"]["trained"] for _ in range(2)] == [2, 0]
    saved = save_weights()
    run = mi.run([*start])
    assert run.summary["fits"]["trained"] == 2
    torch.testing.assert_close(module_of(run).body[0].weight, saved["0.weight"], rtol=0, atol=0.01)
    on_hub = [*start, "model.pretrained=lab/on-a-hub"]
    assert [mi.run(on_hub).summary["fits"]["trained"] for _ in range(2)] == [2, 2]


def test_it_goes_with_pretraining_and_a_starting_decoder(start):
    saved = save_weights(width=6)
    first = mi.run([*start, "pretrain=pooled", "pretrain.epochs=1", "protocol=final"])
    again = ["pretrain=decoder", f"pretrain.path={first.run_dir}", "data.seed=1"]
    module = module_of(mi.run([*start, *again, "optim.body_lr_scale=0"]))
    assert torch.equal(module.body[0].weight, module_of(first).body[0].weight)
    torch.testing.assert_close(module.body[0].weight, saved["0.weight"], rtol=0, atol=0.02)


def test_a_lightning_checkpoint_stands_alone(start):
    save_weights(width=6)
    data = mi.EEGDataModule(start[:4])
    name = f"{__name__}.Foundation"
    module = mi.EEGModule(name, pretrained="weights", ch_names=data.ch_names, **data.shape)
    trainer = lightning.Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, data)
    trainer.save_checkpoint("own.ckpt")
    module.to_decoder(data).save("own.pt")
    shutil.rmtree("weights")
    x = torch.randn(2, 3, 128)
    expected = module.eval()(x)
    torch.testing.assert_close(
        mi.EEGModule.load_from_checkpoint("own.ckpt", trust_code=True)(x), expected
    )
    decoder = mi.Decoder.load("own.pt", trust_code=True)
    torch.testing.assert_close(decoder.model.network(x), expected)


def test_mistakes_are_explained(start):
    with pytest.raises(mi.UserError, match="There is no folder of that name"):
        mi.run(start)
    with pytest.raises(mi.UserError, match="needs a class with a from_pretrained"):
        compose(["model=tests.probes.Probe", "model.pretrained=weights"])
    with pytest.raises(mi.UserError, match=r"Unknown key 'model\.pretrained'"):
        compose(["model=eegnet", "model.pretrained=weights"])
    save_weights()
    with pytest.raises(mi.UserError, match=r"positions of left, right are unknown"):
        mi.models.create(f"{__name__}.Foundation", ch_names=["left", "Cz", "right"], **SHAPE)
    torch.save({"another.network": torch.ones(1)}, "weights/body.pt")
    with pytest.raises(mi.UserError, match="None of the weights"):
        mi.run(start)


@pytest.mark.filterwarnings("ignore:Montage name")
def test_channels_are_described_as_mne_does():
    info = mne.create_info(["FC5", "Cz"], 100, "eeg").set_montage("standard_1005")
    described = channel_info(["Fc5.", "EEG:cz", "wire"])
    assert [entry["ch_name"] for entry in described] == ["FC5", "Cz", "wire"]
    for ours, theirs in zip(described, info["chs"], strict=False):
        np.testing.assert_allclose(ours["loc"][:3], theirs["loc"][:3], atol=1e-6)
    assert np.isnan(described[2]["loc"]).all()


@pytest.fixture(scope="module")
def braindecode():
    pytest.importorskip("huggingface_hub", reason="needs `make braindecode`")
    return pytest.importorskip("braindecode.models", reason="needs `make braindecode`")


SAVED_CAP = ["F3", "C3", "Cz", "C4", "P4"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("EEGNet", {"F1": 4, "activation": nn.ReLU}),
        ("Labram", {"num_layers": 1}),
        ("CBraMod", {"n_layer": 1, "dim_feedforward": 16}),
        ("BIOT", {"num_layers": 1, "embed_dim": 32}),
        ("EEGPT", {"depth": 1, "embed_dim": 32}),
        ("SignalJEPA_Contextual", {"transformer__num_encoder_layers": 1}),
    ],
)
def test_braindecodes_weights_suit_another_cap_length_and_classes(
    name, settings, braindecode, tiny, unreported, capsys
):
    sizes = {"n_outputs": 5, "n_times": 600, "sfreq": 200, "chs_info": channel_info(SAVED_CAP)}
    original = getattr(braindecode, name)(n_chans=5, **sizes, **settings)
    original.save_pretrained("weights")
    overrides = [f"model=braindecode.models.{name}", "model.pretrained=weights"]
    data = ["data.tmax=2", "data.resample=200", "data.subjects=1", "trainer.max_epochs=1"]
    run = mi.run([*tiny, *overrides, *data, "optim.body_lr_scale=0"])
    assert "Loading weights" not in capsys.readouterr().out
    assert any("saved for other channels: F3, C3" in note for note in run.summary["notes"])
    shutil.rmtree("weights")
    module, saved = module_of(run), dict(original.named_parameters())
    assert [entry["ch_name"] for entry in module.chs_info] == run.about["data"]["channels"]
    kept = [
        key
        for key, weight in module.named_parameters()
        if key in saved and torch.equal(weight, saved[key])
    ]
    assert len(kept) > 0.6 * len(saved) and module.n_outputs == 2
    assert not any(key.startswith("final_layer") for key in kept)


@pytest.mark.slow
def test_braindecodes_head_is_new_even_for_as_many_classes(braindecode, tmp_path):
    original = braindecode.EEGNet(**SHAPE)
    original.save_pretrained(tmp_path)
    module = mi.models.create("braindecode.models.EEGNet", pretrained=str(tmp_path), **SHAPE).module
    for name, weight in module.named_parameters():
        if weight.ndim > 1:
            assert torch.equal(weight, original.get_parameter(name)) != ("final_layer" in name)
    with pytest.raises(mi.UserError, match=r"Cannot load.*size mismatch"):
        mi.models.create("braindecode.models.ShallowFBCSPNet", pretrained=str(tmp_path), **SHAPE)


@pytest.mark.slow
def test_saved_settings_cannot_import_their_own_code(braindecode, tmp_path, monkeypatch):
    braindecode.EEGNet(**SHAPE).save_pretrained(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "theirs.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    settings = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(settings | {"activation": "theirs.Layer"}))
    with pytest.raises(mi.UserError, match="would import and run that code"):
        mi.models.create("braindecode.models.EEGNet", pretrained=str(tmp_path), **SHAPE)
    assert not (tmp_path / "ran").exists()
