from types import SimpleNamespace

import numpy as np
import pytest
import tqdm.auto
import tqdm.notebook

import irjax
from irjax._host.progress import Progress


def parabola(x):
    return np.sum((x - 1) ** 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_without_a_budget_the_cost_is_a_plain_count(dtype, capsys):
    result = irjax.minimize(parabola, np.zeros(1, dtype), jit=False, max_cost=np.inf, progress=True)
    shown = capsys.readouterr().err
    assert f"cost {result.cost:.4g} [" in shown and "e+3" not in shown and "%" not in shown


def test_a_search_without_a_budget_counts_too(capsys):
    options = {"jit": False, "max_cost": np.inf, "callback": lambda _: True, "progress": True}
    result = irjax.tune(parabola, irjax.Real(0, 2), **options)
    assert f"cost {result.cost:.4g} [" in capsys.readouterr().err


@pytest.fixture
def widget(monkeypatch):
    """The bar of tqdm's notebook display, without ipywidgets."""
    bar = SimpleNamespace(bar_style="", style=SimpleNamespace())

    class Notebook(tqdm.notebook.tqdm):
        def __init__(self, **options):
            super().__init__(display=False, **options)
            self.displayed = True

        def status_printer(self, *_):
            return SimpleNamespace(children=[SimpleNamespace(), bar, SimpleNamespace()])

    monkeypatch.setattr(tqdm.auto, "tqdm", Notebook)
    return bar


@pytest.mark.parametrize("max_cost", [1000, np.inf])
def test_a_finished_bar_in_a_notebook_is_green(max_cost, widget):
    assert irjax.minimize(parabola, 0.0, jit=False, max_cost=max_cost, progress=True).cost < 1000
    assert widget.bar_style == "success"


def test_the_bar_of_a_failed_run_is_red(widget):
    first = SimpleNamespace(settings=SimpleNamespace(levels=None), max_cost=np.inf)
    Progress(SimpleNamespace(first=first, count=1), 1).close(failed=True)
    assert widget.bar_style == "danger"
