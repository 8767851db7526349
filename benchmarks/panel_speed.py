"""Moving a panel's slider, against drawing the panel afresh."""

import sys
from itertools import cycle

from timing import median_seconds

import pmm_nb as pmm
from pmm_nb.display.delta_panel import SliderPanel

TARGET = 0.25


def share(name: str, panel: SliderPanel) -> float:
    slider, positions = panel.sliders["High dose"], cycle([1, 2, 3, 4])
    seconds = median_seconds(
        9, redraw=panel.refresh, move=lambda: setattr(slider, "value", next(positions))
    )
    move, redraw = 1000 * seconds["move"], 1000 * seconds["redraw"]
    print(f"{name}: {move:.0f} ms of {redraw:.0f} ms, {move / redraw:.2f} (at most {TARGET})")
    return move / redraw


def main() -> int:
    trial = pmm.datasets.simulated_award1()
    panels = {"Tipping": pmm.panels.tipping(trial), "Delta": pmm.panels.delta(trial)}
    return int(max(share(*each) for each in panels.items()) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
