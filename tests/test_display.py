import matplotlib.pyplot as plt
import numpy as np
import pytest
from trials import build, random_table

import pmm_nb as pmm
from pmm_nb.analysis.fit import Analysis
from pmm_nb.display.cli import main
from pmm_nb.display.style import offscreen_axes, png


def test_the_panel_follows_its_controls_without_refitting(monkeypatch):
    trial = build(random_table(1, arms=3))
    expected = pmm.fit(trial, "pw", delta={"A": -1, "B": 2})
    panel = pmm.explore(trial)
    monkeypatch.setattr(Analysis, "run", None)
    seen = {(panel.readout.value, bytes(panel.image.value))}
    moves = [
        (panel.arm, 1),
        (panel.method, "pw"),
        (panel.sliders["B"], 2),
        (panel.sliders["A"], -1),
    ]
    for control, value in moves:
        control.value = value
        seen.add((panel.readout.value, bytes(panel.image.value)))
    assert [len(set(part)) for part in zip(*seen, strict=True)] == [5, 5]
    np.testing.assert_allclose(panel.result.effects, expected.effects)
    assert f"{expected.effects['estimate']['B']:.3f}" in panel.readout.value
    assert plt.get_fignums() == []


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_sliders_reach_the_tipping_point_in_any_units(unit):
    table = random_table(1)
    panel = pmm.explore(build(table.assign(y=table["y"] * unit, base=table["base"] * unit)), "j2r")
    slider = panel.sliders["B"]
    slider.value = panel.result.tipping().point()
    assert panel.result.effects["p_value"]["B"] == pytest.approx(0.05)
    assert 100 <= slider.max / slider.step <= 1001


def test_labels_stay_text():
    label = r"<b>$\bad{$</b>"
    trial = build(random_table(1).replace({"arm": {"B": label}}), title=label)
    result = pmm.fit(trial, "j2r", delta={label: 1})
    pages = [
        x._repr_html_()
        for x in (trial, result, result.tipping(), pmm.compare(trial), pmm.mmrm(trial))
    ]
    for page in [*pages, pmm.explore(trial).readout.value]:
        assert "&lt;b&gt;$" in page and label not in page
    assert png(result.tipping().plot(offscreen_axes(6, 4))).startswith(b"\x89PNG")


def test_the_demo_reports_a_folder_that_it_cannot_write_to(tmp_path, capsys):
    assert main(["demo", "--plot", str(tmp_path / "absent" / "plot.png")]) == 2
    assert "absent" in capsys.readouterr().err
