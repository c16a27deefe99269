"""The commented build.toml that `pzcatalog init` writes."""

import json
import textwrap

from pzcatalog.settings import SECTIONS, Settings, declaration, setting_names

_FILLED_IN = {"training": '"training.csv"', "photometry": '"photometry/"', "output": '"catalog"'}


def settings_template() -> str:
    """Return every setting with its description, and its default or an example."""
    lines = ["# Settings for `pzcatalog build` and `pzcatalog release`. Paths are relative to this file."]
    for section in SECTIONS:
        lines += ["", f"## {section}"]
        for name in setting_names(section):
            field = Settings.model_fields[name]
            value = _FILLED_IN.get(name) or declaration(name).example or json.dumps(field.default)
            lines += ["", *textwrap.wrap(str(field.description), 100, initial_indent="## ", subsequent_indent="## ")]
            lines.append(f"{'' if name in _FILLED_IN else '# '}{name} = {value}")
    return "\n".join(lines) + "\n"
