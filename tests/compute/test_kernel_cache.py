"""The compiled kernels work even where they cannot be cached."""

import subprocess
import sys


def test_kernels_run_without_a_folder_for_their_cache():
    script = """
from numba.core import caching
def refuse(self):
    raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
import numpy as np
from bknn_opt._compute.small import independent_columns
print(independent_columns(np.ones((2, 2))))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.strip() == "[0]", run.stderr
    assert run.stderr.count("NUMBA_CACHE_DIR") == 1
