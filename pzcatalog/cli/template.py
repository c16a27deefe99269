"""The commented build.toml that `pzcatalog init` writes."""

import json
import textwrap

from pzcatalog.settings import SECTIONS, Settings, setting_names

_FILLED_IN = {"training": '"training.csv"', "photometry": '"photometry/"', "output": '"catalog"'}
_EXAMPLES = {
    "bands": '["u", "g", "r", "i", "z"]',
    "columns": '{ id = "objID", mag = "dered_{band}" }',
    "training_columns": '{ redshift = "z_best" }',
    "photometry_columns": '{ flux = "MODELFLUX", unit = "nanomaggies" }',
    "training_cut": '"zwarning == 0"',
    "photometry_cut": '"r < 22"',
    "training_extension": '"1"',
    "photometry_extension": '"1"',
    "limits": "{ u = 24.6 }",
    "min_bands": "3",
    "reference_band": '"r"',
    "weight_neighbors": "100",
    "window": "0.06",
    "faint_limit": "21.8",
    "ra_range": '"350:10"',
    "model": '"earlier-catalog"',
    "carry": '["run", "camcol"]',
    "workers": "8",
    "scheduler": '"tls://scheduler:8786"',
    "cluster": '"slurm"',
    "jobqueue": '{ cores = 8, memory = "16GB", walltime = "01:00:00" }',
    "tls_ca_file": '"ca.pem"',
    "tls_cert": '"cert.pem"',
    "tls_key": '"key.pem"',
    "worker_timeout": "120",
    "performance_report": '"dask-report.html"',
    "chunk_rows": "1000000",
    "metrics": '"metrics.prom"',
}


def settings_template() -> str:
    """Return every setting with its description, and its default or an example."""
    lines = ["# Settings for `pzcatalog build` and `pzcatalog release`. Paths are relative to this file."]
    for section in SECTIONS:
        lines += ["", f"## {section}"]
        for name in setting_names(section):
            field = Settings.model_fields[name]
            value = _FILLED_IN.get(name) or _EXAMPLES.get(name) or json.dumps(field.default)
            lines += ["", *textwrap.wrap(str(field.description), 100, initial_indent="## ", subsequent_indent="## ")]
            lines.append(f"{'' if name in _FILLED_IN else '# '}{name} = {value}")
    return "\n".join(lines) + "\n"
