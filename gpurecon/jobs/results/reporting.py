"""What goes into a run's report."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

from ...algorithms import Result
from ...scans import Image, Scan
from ..describe import describe_geometry
from ..job import FLAGS
from .fit import Checked
from .heart import Heart
from .provenance import Record
from .regions import titled

if TYPE_CHECKING:
    from ...corrections.scatter import Fit


def write_report(
    path: Path,
    record: Record,
    image: Image,
    scan: Scan,
    result: Result,
    fit: Checked,
    scatter: Fit | None,
    heart: Heart | None,
) -> None:
    """The curves are those of the last frame, and of the first bed."""
    from ...display import report
    from ...display.heart import heart_figure
    from ...display.residuals import fit_figure
    from ...display.scatter import scatter_figure, scatter_table

    facts = {
        key: value
        for key, value in describe_geometry(scan.geometry).items()
        if value is not None and not (isinstance(value, tuple) and len(value) > 4)
    }
    tables = {
        **({"Regions": titled(image.regions)} if image.regions else {}),
        "Run": {key: record[key] for key in ("gpurecon", "backend", "device", "finished", "unit")}
        | {"image": image.grid}
        | record["method"],
        "Scan": facts | {key: value for key, value in scan.study.items() if isinstance(value, str)},
        **({"Scatter": scatter_table(scatter)} if scatter else {}),
        "Settings": record["job"] | {name: "default" for name in FLAGS if name not in record["job"]},
        "Inputs (SHA-256)": {name: entry["sha256"] for name, entry in record["inputs"].items()},
    }
    figures = (
        {"Measured and fitted projections": fit_figure(fit.samples[0], scan.acquisition.heads)} if fit.samples else {}
    )
    figures |= {"Scatter and the counts": scatter_figure(scatter)} if scatter else {}
    figures |= {"The heart": heart_figure(heart.views, image.unit)} if heart else {}
    report.write(path, Path(record["job"]["scan"]).name, image, result.history, fit.findings, figures, tables)
    logging.getLogger("gpurecon").info("wrote %s", path)
