"""python -m benchmarks [NAME]..."""

import importlib
import sys

NAMES = (
    "corrosion",
    "calibration",
    "availability",
    "systems",
    "gamma",
    "hidden",
    "life",
    "queries",
    "storage",
    "commands",
)

for name in sys.argv[1:] or NAMES:
    if name not in NAMES:
        sys.exit(f"Choose from: {', '.join(NAMES)}")
    print(f"\n{name}")
    importlib.import_module(f"benchmarks.{name}").main()
