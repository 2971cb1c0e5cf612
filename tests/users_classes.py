"""Writes my.py, a user's module with the classes of docs/extending.md and some faulty ones."""

from pathlib import Path

from tests.pages import ROOT, examples

FAULTY = """
class Vector(mi.Objective):
    def forward(self, step):
        return step.features.mean(1), 0

class Typo(mi.Objective):
    def forward(self, step):
        return step.feature, 0

class Crop(nn.Module):
    def forward(self, x):
        return x[..., 1:]

class Swap(nn.Module):
    def forward(self, x, target):
        return x, target.flip(1)

class Halve(mi.Step):
    def __init__(self, by: float = 2):
        self.by = by

    def transform(self, x):
        x /= self.by
        return x

class Shorten(mi.Step):
    def transform(self, x):
        return x[..., 1:]

class Opaque(Clip):
    def fit(self, x, y):
        self.limit, self.layer = 1, nn.Identity()

class Wide(Net):
    def __init__(self, n_chans, kernel: tuple[int, int] = (3, 5), rate: int = 1):
        super().__init__(n_chans, 7 if rate == 7 else 2)
        assert isinstance(kernel, tuple)
"""
ALL = (
    "model=my.Net objective=[center,my.Compact] augment=[sr,my.Flip] preprocess=[standard,my.Clip]"
)


def write_my_py():
    blocks = [text for _, text in examples(ROOT / "docs/extending.md") if "# my.py" in text]
    Path("my.py").write_text("\n".join([*blocks, FAULTY]))
