import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

import jaxcopas as jc

PROGRAM = """
from typing import assert_type
import numpy as np
import jaxcopas as jc

fit = assert_type(jc.fit([0.0], [1.0]), jc.Fit)
assert_type(fit.theta, float)
assert_type(fit.confint().lower, float)
assert_type(fit.lr_test(theta=0).p_value, float)
assert_type(fit.summary(), jc.Summary)
assert_type(jc.fit_batch([]).theta, np.ndarray)
jc.fitt
"""


def test_a_type_checker_sees_every_lazy_name_in_the_wheel_and_no_other(tmp_path):
    (wheel,) = WheelBuilder(str(Path(__file__).parent.parent)).build(
        directory=str(tmp_path), versions=["standard"]
    )
    site, work = tmp_path / "site", tmp_path / "work"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
    work.mkdir()
    (work / "user.py").write_text(PROGRAM + "".join(f"jc.{name}\n" for name in jc.__all__))
    # Other libraries play no part in these types, and are slow to check.
    others = "jax.*,jaxlib.*,jaxopt.*,optax.*,matplotlib.*,pandas.*,scipy.*,pyarrow.*,dask.*"
    (work / "mypy.ini").write_text(f"[mypy]\n[mypy-{others}]\nfollow_imports = skip\n")
    # mypy treats PYTHONPATH as installed packages, so it requires py.typed there.
    run = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    report = subprocess.run([sys.executable, "-m", "mypy", "user.py"], capture_output=True, **run)
    errors = [line for line in report.stdout.splitlines() if ": error:" in line]
    assert len(errors) == 1 and '"fitt"' in errors[0], report.stdout + report.stderr
    code = f"import sys, jaxcopas; assert jaxcopas.__all__ == {jc.__all__}\n"
    code += "assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, **run)
