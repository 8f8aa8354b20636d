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
    "floors",
    "queries",
    "storage",
    "commands",
    "scale",
    "dispatch",
)

if not set(sys.argv[1:]) <= set(NAMES):
    sys.exit(f"Choose from: {', '.join(NAMES)}")
for name in sys.argv[1:] or NAMES:
    print(f"\n{name}")
    importlib.import_module(f"benchmarks.{name}").main()
