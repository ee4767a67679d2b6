"""The tables and the chart of one run."""

import datetime
from pathlib import Path

HEADS = {
    "Projections beside libparallelproj": (
        "One subset, forward / back",
        "gpurecon",
        "libparallelproj",
        "Ratio",
        "Ratio for both",
        "Ratio through `A.forward` / `A.back`",
        "Results apart",
        "Our default rays cost",
    ),
    "Reconstructions beside other programs": ("Run", "gpurecon", "Peer", "Ratio", "Images apart"),
    "Projections by backend": ("One subset", "Backend", "Forward", "Back"),
    "Iterations by backend": ("Scan", "Backend", "Algorithm", "An iteration", "Against OSEM", "Peak memory"),
    "Scaling": ("Change", "Result"),
    "Bandwidth": ("Reads", "GB/s"),
    "Other costs": ("Run", "Result"),
}
PEER_PROJECTIONS, PEER_RUNS, PROJECTIONS, ITERATIONS, SCALING, BANDWIDTH, COSTS = HEADS


class Report:
    def __init__(self):
        self.rows, self.ratios, self.devices = {title: [] for title in HEADS}, {}, {}

    def add(self, title, *cells):
        assert len(cells) == len(HEADS[title])
        self.rows[title].append(cells)

    def hardware(self):
        return "; ".join(device for name, device in self.devices.items() if name != "numpy")

    def tables(self):
        for title, rows in self.rows.items():
            if rows:
                yield from ("", f"## {title}", "")
                for cells in (HEADS[title], ["---"] * len(HEADS[title]), *rows):
                    yield "| " + " | ".join(cells) + " |"

    def write(self, folder):
        """speed.md and, if a peer was timed, images/speed.png."""
        Path(folder, "images").mkdir(parents=True, exist_ok=True)
        lines = [
            "# Speed",
            "",
            f"`pytest benchmarks` wrote this page on {datetime.date.today()}, on {self.hardware()}.",
        ]
        method = "[Measurements](measurements.md) has the method, and how the ratios depend on the processor."
        lines.append("No GPU was timed. " * ("cuda" not in self.devices) + method)
        if self.ratios:
            self._draw(Path(folder, "images", "speed.png"))
            lines += ["", "![Each peer's time over gpurecon's](images/speed.png)"]
        Path(folder, "speed.md").write_text("\n".join([*lines, *self.tables(), ""]))

    def _draw(self, path):
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 1.2 + 0.45 * len(self.ratios)), layout="constrained")
        axes = figure.subplots()
        axes.bar_label(axes.barh(list(self.ratios), list(self.ratios.values())), fmt="%.0f x", padding=3)
        axes.set(xlabel="the peer's time over the cpu backend's")
        axes.margins(x=0.1)
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)
        figure.suptitle(self.devices["cpu"], fontsize="medium")
        figure.savefig(path, dpi=100)
