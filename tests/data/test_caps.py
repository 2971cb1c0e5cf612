"""A signal is converted between two sets of electrodes, if they overlap enough."""

import mne
import numpy as np
import pytest

from mi_lightning.data.caps import channel_conversion, require_overlap
from mi_lightning.data.montage import positions
from mi_lightning.errors import UserError

GRID = tuple(f"{row}{place}" for row in ("FC", "C", "CP") for place in "531z246")
MUSE = ("TP9", "AF7", "AF8", "TP10")


def test_channels_are_found_in_any_order_and_spelling():
    conversion = channel_conversion(("EEG C4-REF", "Fz", "c3.."), ("C3", "C4"))
    assert conversion.matrix.tolist() == [[0, 0, 1], [1, 0, 0]]
    assert conversion.describe() == "keeps the recorded channels C3, C4"


def test_a_missing_channel_is_what_mne_interpolates_and_a_far_one_is_zero():
    present = tuple(name for name in GRID if name != "C3")
    conversion = channel_conversion(present, ("C3", "Cz", "Oz", "mine"))
    assert (conversion.interpolated, conversion.out_of_reach) == (["C3"], ["Oz", "mine"])
    x = np.random.default_rng(0).normal(size=(len(GRID), 9))
    raw = mne.io.RawArray(x.copy(), mne.create_info(list(GRID), 100, "eeg"), verbose="error")
    places = dict(zip(GRID, positions(GRID).values(), strict=True))
    raw.set_montage(mne.channels.make_dig_montage(places, coord_frame="head")).info["bads"] = ["C3"]
    expected = raw.interpolate_bads(origin=(0, 0, 0.04), verbose="error").get_data(["C3", "Cz"])
    found = conversion.matrix @ np.delete(x, GRID.index("C3"), axis=0)
    np.testing.assert_allclose(found, np.r_[expected, np.zeros((2, 9))], atol=1e-9)


@pytest.mark.parametrize("other", [MUSE, ("Cz",), ("Cz", "O1", "O2"), ("ch1", "ch2", "ch3")])
def test_too_little_overlap_is_refused_both_ways(other):
    for pair in ((other, GRID), (GRID, other), (other, ("C3", "Cz", "C4"))):
        with pytest.raises(UserError, match="overlap too little"):
            require_overlap(*pair, "the decoder")


@pytest.mark.parametrize("other", [("C3", "C4"), ("FC3", "CP3", "FC4", "CP4"), GRID])
def test_a_cap_over_the_same_place_is_accepted(other):
    require_overlap(other, ("C3", "Cz", "C4"), "the decoder")
    assert not {"C3", "C4"} & set(channel_conversion(other, ("C3", "Cz", "C4")).out_of_reach)
