import re
from pathlib import Path

import pytest


def test_the_readmes_example_runs(capsys):
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", readme, flags=re.DOTALL)
    exec(example, {})
    assert float(capsys.readouterr().out.split()[0]) == pytest.approx(19 / 11)
