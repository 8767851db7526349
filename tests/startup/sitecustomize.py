"""Run by every Python process of `make test`, before anything else. It only saves time."""

import gc
import sys

# Most objects here are modules and pages, which live to the end. Searching them often is waste.
gc.set_threshold(50_000, 20, 100)

# Jupyter imports jsonschema, which spends over a second on a grammar for addresses if it finds
# this optional package. Each server and kernel would wait for it.
sys.modules["rfc3987_syntax"] = None
